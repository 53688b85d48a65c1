"""A journal's runs are reused whenever they are the model's, and never when they are not."""

import errno
import json
import shutil
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import DEFAULT, KEY, TESTS, plane, standard
from scipy import stats

import jaxrare
from jaxrare import BlackBox, Command, JournalError, SimulatorError
from jaxrare._core.program import Program

CHEAP = jaxrare.MonteCarlo(samples=40)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def ask(model, journal, method=CHEAP):
    level = 0.0 if method is CHEAP else -4.0
    return jaxrare.probability(KEY, standard(BlackBox(model, journal=journal)), level, method=method)


MODELS = {
    "inner function": "K = VALUE\ndef model(x): return (lambda: K + x[0])()",
    "attribute": "import types\nc = types.SimpleNamespace(k=VALUE)\ndef model(x): return c.k + x[0]",
    "helper method": "class M:\n def k(_): return VALUE\n def __call__(m, x): return m.k() + x[0]\nmodel = M()",
    "class attribute": "class B: k = VALUE\nclass M(B):\n def f(self, x): return self.k + x[0]\nmodel = M().f",
    "property": "class M:\n @property\n def k(self): return VALUE\nm = M()\ndef model(x): return m.k + x[0]",
    "static method": "class M:\n @staticmethod\n def k(): return VALUE\ndef model(x): return M.k() + x[0]",
    "integer keys": "K = {1: VALUE}\ndef model(x): return K[1] + x[0]",
    "set": "K = {VALUE}\ndef model(x): return max(K) + x[0]",
    "slots": "import dataclasses\n@dataclasses.dataclass(slots=True)\nclass C: k: int\nc = C(VALUE)\n"
    "def model(x): return c.k + x[0]",
    "enum": "import enum\nclass E(enum.Enum): K = VALUE\ndef model(x): return E.K.value + x[0]",
    "path": "p = HERE / 'VALUE'\ndef model(x): return int(p.name) + x[0]",
    "file": "p = HERE / 'k'\np.write_text('VALUE')\ndef model(x): return int(p.read_text()) + x[0]",
    "file in a folder": "(HERE / 'k').write_text('VALUE')\ndef model(x): return int((HERE / 'k').read_text()) + x[0]",
    "append": "import numpy as np\nK = [VALUE]\ndef model(x): return np.append(K, x[0]).sum()",
    "log": "K, log = [VALUE], []\ndef model(x): return log.append(x) or K[0] + x[0]",
    "cached": "import functools\n@functools.cache\ndef k(): return VALUE\ndef model(x): return k() + x[0]",
    "partial": "import functools\nmodel = functools.partial(lambda k, x: k + x[0], VALUE)",
    "interpolant": "from scipy.interpolate import CubicSpline\nk = CubicSpline([0, 1], [VALUE] * 2)\n"
    "def model(x): return k(0.5) + x[0]",
    "module": "import types\nm = types.ModuleType('m'); m.__file__ = 'm.py'; m.k = VALUE\n"
    "def model(x): return m.k + x[0]",
    "eval": "K = VALUE\ndef model(x): return eval('K') + x[0]",
    "environment": "import os\nos.environ['TEST_K'] = 'VALUE'\ndef model(x): return int(os.getenv('TEST_K')) + x[0]",
    "lock": "import threading\nlock = threading.Lock()\ndef model(x):\n with lock: return VALUE + x[0]",
}


def built(source, value, folder):
    scope = {"HERE": folder, "__name__": "__main__"}
    exec(compile(source.replace("VALUE", str(value)), "model.py", "exec"), scope)
    return scope["model"]


@pytest.mark.parametrize("source", MODELS.values(), ids=MODELS)
def test_the_same_model_makes_no_run_and_an_edited_one_is_refused(source, tmp_path):
    model, journal = built(source, 0, tmp_path), tmp_path / "j"
    ask(model, journal)
    assert ask(model, journal).journal_runs == ask(built(source, 0, tmp_path), journal).journal_runs == 40
    with pytest.raises(JournalError, match=r"another model.*has changed"):
        ask(built(source, 1, tmp_path), journal)


def test_a_model_that_cannot_be_read_is_checked_with_runs(tmp_path):
    source = "import sqlite3\ndb = sqlite3.connect(':memory:')\ndb.execute('create table t as select VALUE')\n"
    source += "def model(x): return db.execute('select * from t').fetchone()[0] + x[0]"
    first, second = built(source, 0, tmp_path), built(source, 1, tmp_path)
    assert ask(first, tmp_path / "j").estimate == ask(first, tmp_path / "j").estimate
    with pytest.raises(JournalError, match="may have changed"):
        ask(second, tmp_path / "j")
    for model in first, second:
        model.__globals__["db"].close()


def test_an_edit_that_acts_only_in_the_tail_is_found_and_a_harmless_one_is_told(tmp_path):
    first, seen = ask(plane, tmp_path / "j", DEFAULT), []
    with pytest.raises(JournalError, match="another model"):
        ask(lambda x: plane(x) - 0.5 * max(-3.5 - plane(x), 0), tmp_path / "j", DEFAULT)
    with pytest.warns(UserWarning, match="code has changed.*repeated and agree"):
        assert ask(lambda x: seen.append(x) or plane(x), tmp_path / "j", DEFAULT).estimate == first.estimate
    assert len(seen) == 5 and sum(plane(x) < -3 for x in seen) >= 3


def test_an_edit_to_any_one_of_two_failure_regions_is_found(tmp_path):
    def model(upper=0.0, lower=0.0):
        return lambda x: -abs(x[0]) + upper * (x[0] > 1) + lower * (x[0] < -1)

    def study(fn):
        problem = standard(BlackBox(fn, journal=tmp_path / "j"))
        return jaxrare.probability(KEY, problem, -1.5, method=jaxrare.MonteCarlo(samples=1000))

    study(model())
    for edited in model(upper=0.1), model(lower=0.1):
        with pytest.raises(JournalError, match="another model"):
            study(edited)


def test_runs_outlive_a_change_of_the_distributions_and_of_their_order(tmp_path):
    seen = []
    box = BlackBox(lambda x: seen.append(x) or 0.6 * x["a"] + 0.8 * x["b"], journal=tmp_path / "j")

    def study(**inputs):
        return jaxrare.probability(KEY, jaxrare.Problem(box, inputs), -4.0, method=DEFAULT)

    first = study(a=dist.Normal(0.0, 1.0), b=dist.Normal(0.0, 1.0))
    for _ in range(2):
        second = study(b=dist.Normal(0.0, 1.1), a=dist.Normal(0.0, 1.0))
        assert second.journal_runs >= first.calls and second.calls == len(seen) < 2 * first.calls
        assert second.estimate == pytest.approx(stats.norm.cdf(-4 / np.hypot(0.6, 0.88)), rel=0.04)
    with pytest.warns(UserWarning, match="kept there and not used"):
        moved = study(a=dist.Normal(80.0, 1.0), b=dist.Normal(-60.0, 1.0))
    assert moved.journal_runs == 0 and moved.estimate == pytest.approx(stats.norm.cdf(-4), rel=0.04)


def solver(folder, at_the_tenth_run=":", **options):
    """It adds a number from a file that its deck includes, and can save a file as a user would."""
    (folder / "k.lib").write_text("k=0\n")
    (folder / "deck").write_text(
        "source {study}/k.lib\necho . >> {study}/log\n"
        f"[ $(wc -l < {{study}}/log) = 10 ] && (cd {{study}}; {at_the_tenth_run})\n"
        'awk "BEGIN { print ({0}) + 0 * ({1}) + $k }"\n'
    )
    return Command(["bash", "{input}"], template="deck", folder=folder, **options)


def test_a_template_saved_in_the_middle_of_a_study_does_not_reach_it(tmp_path):
    command = solver(tmp_path, "sed -i 's/+ 0 [*]/+ 1 */' deck")
    with pytest.warns(UserWarning, match="deck changed during the study"):
        x, y = ask(command, tmp_path / "j").design
    np.testing.assert_allclose(y, x[:, 0], rtol=1e-5)
    with pytest.raises(JournalError, match="in deck"):
        ask(command, tmp_path / "j")


@pytest.mark.parametrize("journal", ["j", None])
def test_an_included_file_saved_in_the_middle_of_a_study_ends_it_and_taints_no_run(tmp_path, journal):
    command, journal = solver(tmp_path, "echo k=1 > k.lib"), journal and tmp_path / journal
    with pytest.raises(SimulatorError, match=r"changed during the study, in .*k.lib"):
        ask(command, journal)
    (tmp_path / "k.lib").write_text("k=0\n")
    resumed = ask(command, journal)
    np.testing.assert_allclose(resumed.design.y, resumed.design.x[:, 0], rtol=1e-5)
    assert resumed.journal_runs == (journal and 9)


def test_a_harmless_edit_in_the_middle_loses_no_run_and_a_solvers_log_is_no_edit(tmp_path):
    (tmp_path / "log").touch()
    command = solver(tmp_path, "echo '# a remark' >> k.lib")
    with pytest.warns(UserWarning, match="k.lib changed during the study.*agree"):
        ask(command, tmp_path / "j")
    assert ask(command, tmp_path / "j").journal_runs == 40 and len((tmp_path / "log").read_text().split()) == 40 + 5


def test_a_data_file_saved_in_the_middle_is_found_at_the_end(tmp_path):
    data, calls = tmp_path / "k", []
    data.write_text("0")

    def model(x):
        calls.append(x)
        if len(calls) == 10:
            data.write_text("1")
        return x[0] + int(data.read_text())

    with pytest.raises(SimulatorError, match="changed during the study, in k"):
        ask(model, tmp_path / "j")


def test_a_deck_edited_after_a_study_was_broken_off_is_checked(tmp_path):
    command = solver(tmp_path)
    ask(command, tmp_path / "j")
    (tmp_path / "j").write_text("".join((tmp_path / "j").read_text().splitlines(keepends=True)[:20]))
    (tmp_path / "k.lib").write_text("k=1\n")
    with pytest.raises(JournalError, match=r"k\.lib"):
        ask(command, tmp_path / "j")
    (tmp_path / "k.lib").write_text("exit 1\n")
    with pytest.raises(SimulatorError, match="repeated as a check fail"):
        ask(command, tmp_path / "j")


def test_a_commands_journal_of_version_1_opens_whole(tmp_path, run):
    warnings.simplefilter("default")
    shutil.copytree(TESTS / "stored" / "version-1/command", tmp_path, dirs_exist_ok=True)
    before = (tmp_path / "study.journal.jsonl").read_bytes()
    assert len(run("runs", tmp_path)[1].splitlines()) == 31
    for _ in range(2):
        code, out, _ = run("run", tmp_path, "--json")
        assert (code, json.loads(out)["estimate"], json.loads(out)["journal_runs"]) == (0, pytest.approx(0.6), 30)
        assert len(list(tmp_path.glob("study.runs/*"))) == 5  # repeated once, as a check
    assert (tmp_path / "study.journal.jsonl").read_bytes().startswith(before + b'{"version": 2}\n')


def test_a_journal_that_needs_a_later_release_is_refused_by_name(tmp_path):
    ask(plane, tmp_path / "j")
    with (tmp_path / "j").open("a") as file:
        file.write('{"needs": ["holograms"]}\n')
    with pytest.raises(JournalError, match="holograms; upgrade"):
        ask(plane, tmp_path / "j")


def test_a_file_system_without_locks_is_named_as_the_cause(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with pytest.raises(JournalError, match=r"gives no locks.*local disk"):
        ask(plane, tmp_path / "j")


def with_slope(kind, slope):
    """The identity, with a derivative rule that captures ``slope``."""
    fn = getattr(jax, kind)(lambda x: x)
    if kind == "custom_jvp":
        fn.defjvp(lambda primals, tangents: (fn(*primals), slope * tangents[0]))
    else:
        fn.defvjp(lambda x: (x, None), lambda _, cotangent: (slope * cotangent,))
    return fn


@pytest.mark.parametrize("kind", ["custom_jvp", "custom_vjp"])
@pytest.mark.parametrize("number", [float, jnp.asarray])
def test_a_derivative_rule_is_compiled_again_only_if_what_it_captured_has_changed(kind, number):
    slope_of = jax.jit(lambda program: jax.grad(program)(1.0))
    programs = [Program.trace(jax.jit(with_slope(kind, number(slope))), 1.0) for slope in (2.0, 3.0, 2.0)]
    assert [slope_of(program) for program in programs] == [2, 3, 2] and programs[0].code == programs[2].code
