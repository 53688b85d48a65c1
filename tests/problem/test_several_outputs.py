"""Several outputs from a black box, a command, runs made by hand and a study file."""

import csv
import json
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from common import DEFAULT, KEY, holds, normals, standard
from scipy import stats

import jaxrare
from jaxrare import BlackBox, Command, above, below
from jaxrare.cli._event_text import parse_event

pytestmark = pytest.mark.filterwarnings("error::jaxrare.ConvergenceWarning")

FEW = jaxrare.MonteCarlo(samples=60)
FAILS, LIKELY = above("a", 4) | below("b", -42), above("a", 0.5) | below("b", -5)


class Model:
    def __init__(self):
        self.calls = 0

    def __call__(self, x):
        self.calls += 1
        return {"a": x[..., 0], "b": 10 * x[..., 1], "c": x[..., 0] + x[..., 1]}


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.mark.slow
def test_another_limit_event_or_output_reuses_every_run_of_the_journal(tmp_path):
    model = Model()

    def plain(x):
        return model(x)

    problem = standard(BlackBox(plain, journal=tmp_path / "j"))
    first = jaxrare.probability(KEY, problem, FAILS, method=DEFAULT)
    assert holds(first, stats.norm.sf([4, 4.2]).sum()) and model.calls == first.calls
    second = jaxrare.probability(KEY, problem, above("a", 3.8) | above("c", 6), method=DEFAULT)
    assert second.journal_runs == first.calls and model.calls == second.calls < first.calls + 10
    assert second.modes["c"].probability == pytest.approx(stats.norm.sf(6 / 2**0.5), rel=0.04)
    third = jaxrare.quantile(KEY, problem, 1e-4, output="b", method=DEFAULT)
    assert third.journal_runs == second.calls and holds(third, 10 * stats.norm.ppf(1e-4))
    np.testing.assert_allclose(third.design.y["c"], third.design.x.sum(axis=1), atol=1e-9)


@pytest.mark.parametrize("batched", [False, True])
def test_a_dict_a_vector_and_a_jax_model_give_the_same(batched):
    expected = jaxrare.probability(KEY, standard(Model()), LIKELY, method=FEW)
    found = jaxrare.probability(KEY, standard(BlackBox(Model(), batched=batched)), LIKELY, method=FEW)
    assert found.to_dict() == expected.to_dict()
    vector = standard(BlackBox(lambda x: x * [1, 10], batched=batched))
    assert jaxrare.probability(KEY, vector, above(0, 0.5) | below(1, -5), method=FEW).estimate == expected.estimate


def test_form_differences_a_black_boxs_modes():
    found = jaxrare.probability(KEY, standard(BlackBox(Model())), FAILS, method=jaxrare.FORM())
    np.testing.assert_allclose(found.details["mode_indices"], [4, 4.2], rtol=1e-6)


def test_a_wrong_name_or_other_names_end_the_study_and_lose_no_run(tmp_path):
    def fickle(x):
        return Model()(x) if len(lines(tmp_path / "j")) < 9 else {"a": 1.25}

    problem = standard(BlackBox(fickle, journal=tmp_path / "j"))
    with pytest.raises(ValueError, match="no output 'd'"):
        jaxrare.probability(KEY, problem, above("d", 1), method=FEW)
    assert sum("y" in line for line in lines(tmp_path / "j")) == 1
    with pytest.raises(ValueError, match=r"returned \{'a': 1.25\}, where the first returned the outputs \['a', 'b'"):
        jaxrare.probability(KEY, problem, LIKELY, method=FEW)
    runs = [line for line in lines(tmp_path / "j") if "y" in line]
    assert runs[-1]["y"] == {"a": 1.25} and all(run["needs"] == ["outputs"] for run in runs) and len(runs) > 4


@pytest.mark.parametrize("how", ["batched", "threads"])
def test_a_wrong_name_loses_none_of_the_runs_that_were_made_together(how, tmp_path):
    model = Model()
    with ThreadPoolExecutor(4) as pool, pytest.raises(ValueError, match="no output 'd'"):
        box = BlackBox(model, journal=tmp_path / "j", **{"batched": True} if how == "batched" else {"executor": pool})
        jaxrare.probability(KEY, standard(box), above("d", 1), method=FEW)
    assert sum("y" in line for line in lines(tmp_path / "j")) == (60 if how == "batched" else model.calls)


def test_what_else_a_black_box_may_return(tmp_path):
    def ask(fn, event=LIKELY, output=None, **options):
        problem = standard(BlackBox(fn, **options), on_failure="safe")
        return jaxrare.probability(KEY, problem, event, method=FEW, output=output)

    def noted(x):
        return {"a": x[0], "b": None if x[1] > 1 else 10 * x[1], "unused": np.nan, "solver": "ok"}

    expected, first = ask(Model()), ask(noted, journal=tmp_path / "j")
    lost = np.sum(first.design.x[:, 1] > 1)
    assert first.estimate == expected.estimate and first.failed_calls == lost > 0
    assert ask(noted, journal=tmp_path / "j", retry_failed=True).journal_runs == 60 - lost
    assert ask(noted, 1.0, lambda y: max(y["a"], y["b"])).failed_calls == lost
    columns = ask(lambda x: (x[:, 0], 10 * x[:, 1]), above(0, 0.5) | below(1, -5), batched=True)
    assert columns.estimate == expected.estimate


def test_a_pandas_column_is_still_one_output_and_a_frame_is_several():
    pandas = pytest.importorskip("pandas")
    for fn, asked in (lambda x: pandas.Series(x[:, 0]), 0.0), (lambda x: pandas.DataFrame(Model()(x)), below("a", 0)):
        found = jaxrare.probability(KEY, standard(BlackBox(fn, batched=True)), asked, method=FEW)
        assert found.estimate == pytest.approx(np.mean(found.design.x[:, 0] < 0))


def test_runs_by_hand_that_lack_an_output_are_asked_for_again_and_completed(tmp_path):
    def study(event):
        return jaxrare.Study(KEY, normals(), threshold=event, method=FEW, journal=tmp_path / "j")

    x = (first := study(above("a", 0.5))).ask()
    first.tell(x, {"a": x[:, 0]})
    np.testing.assert_array_equal(study(LIKELY).ask(), x)
    study(below("b", -5)).tell(x, {"b": 10 * x[:, 1]})
    assert study(LIKELY).result().estimate == pytest.approx(np.mean((x[:, 0] > 0.5) | (x[:, 1] < -0.5)))


def test_ask_and_tell_take_columns_rows_and_a_later_correction(tmp_path):
    study = jaxrare.Study(KEY, normals(), threshold=LIKELY, method=FEW, journal=tmp_path / "j")
    x, model = study.ask(), Model()
    with pytest.raises(ValueError, match=r"no output 'b'.*Nothing was recorded"):
        study.tell(x, {"a": x[:, 0]})
    study.tell(x[0], model(x[0]) | {"b": np.nan})
    study.tell(x[:30], model(x[:30]))
    with pytest.raises(ValueError, match="already told"):
        study.tell(x[1], model(x[2]))
    study.tell(x[30:], [model(point) for point in x[30:]])
    assert study.result().estimate == pytest.approx(np.mean((x[:, 0] > 0.5) | (x[:, 1] < -0.5)))


SOLVER = "import sys; a, b = map(float, sys.argv[1:]); print('a =', a); b > 1 or print('b =', 10 * b)"
OUTPUTS = {"a": {"pattern": r"a = (\S+)"}, "b": {"pattern": r"b = (\S+)"}}


def test_a_command_reads_each_output_and_one_that_is_missing_is_nan(tmp_path):
    def command(**outputs):
        return Command([sys.executable, "-S", "-c", SOLVER, "{0}", "{1}"], outputs=OUTPUTS | outputs, folder=tmp_path)

    def ask(event, model):
        return jaxrare.probability(KEY, standard(BlackBox(model), on_failure="safe"), event, method=FEW)

    with pytest.raises(ValueError, match="no output 'c'"):
        ask(above("c", 0), command())
    assert not (tmp_path / "runs").exists() and command()([1.0, 0.5]) == {"a": 1.0, "b": 5.0}
    with pytest.warns(UserWarning, match="the output 'b': nothing in the solver's output matches"):
        found = ask(LIKELY, command())
    x, y = found.design
    np.testing.assert_allclose([y["a"], y["b"]], [x[:, 0], np.where(x[:, 1] > 1, np.nan, 10 * x[:, 1])])
    with pytest.raises(jaxrare.SimulatorError, match="the output 'b'"):
        ask(LIKELY, command(b={"pattern": r"B = (\S+)"}))
    with pytest.raises(ValueError, match="would read the same number"):
        command(b=OUTPUTS["a"])


STUDY = """
[outputs.a]
[outputs.yield]
[inputs.p]
distribution = "normal"
mean = 0
sd = 1
[inputs.q]
distribution = "normal"
mean = 0
sd = 1
[goal]
event = "a > 0.5 OR yield < -5"
[method]
name = "MonteCarlo"
samples = 60
"""


def test_a_study_file_by_hand_and_by_a_python_model(tmp_path, run):
    study, table = tmp_path / "study.toml", tmp_path / "runs.csv"
    study.write_text(STUDY)
    assert run("ask", study, "-o", table)[0] == 0
    rows = [row | {"a": row["p"], "yield": 10 * float(row["q"])} for row in csv.DictReader(table.open())]
    with table.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writerows([{name: name for name in rows[0]}, *rows])
    assert "never told" in run("ask", study, "-o", table)[2]
    told = json.loads(run("tell", study, table, "--json", "--save", tmp_path / "r.npz")[1])
    assert told["modes"]["a"]["probability"] == pytest.approx(np.mean([float(row["p"]) > 0.5 for row in rows]))
    assert run("runs", study)[1].startswith("p,q,a,yield,") and run("plot", tmp_path / "r.npz")[0] == 0

    (tmp_path / "two.py").write_text("def model(x):\n    return {'a': x['p'], 'yield': 10 * x['q']}\n")
    study.write_text('[model]\npython = "two:model"\n' + STUDY)
    assert "a > 0.5 or yield < -5" in run("check", study)[1]
    assert json.loads(run("run", study, "--json", "--journal", tmp_path / "new")[1])["estimate"] == told["estimate"]
    for old, new, cause in [
        ("OR yield", "or yeild", "goal.event: there is no output 'yeild'"),
        ('event = "a > 0.5 OR yield < -5"', "threshold = 1", "say which of"),
        ("[goal]", '[goal]\ntail = "upper"', "no meaning beside an event"),
        ("a > 0.5", "a < 0.5", "already inside the event"),
    ]:
        study.write_text('[model]\npython = "two:model"\n' + STUDY.replace(old, new))
        code, _, error = run("check", study)
        assert code == 2 and cause in error


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("a>1 or b<2 and c>=3", "a > 1 or (b < 2 and c > 3)"),
        ("(270e6 < a Or b<-.5) and y[2] <= 0", "(a > 2.7e+08 or b < -0.5) and y[2] < 0"),
        (
            "at_least(2, a < 0, b < 0 or c < 0, abs(`max x`) > 2)",
            "at_least(2, a < 0, b < 0 or c < 0, max x > 2 or max x < -2)",
        ),
    ],
)
def test_an_events_text(text, meaning):
    assert repr(parse_event(text)) == meaning


@pytest.mark.parametrize(
    "text",
    [
        "",
        "a",
        "a = 1",
        "a > 1,5",
        "a > 1MPa",
        "1 < a < 2",
        "a > 1e999",
        "(" * 500,
        "not a > 1",
        "__import__('os') > 1",
        "at_least(3, a > 1, b > 1)",
    ],
    ids=lambda text: text[:20],
)
def test_text_that_is_no_event_is_refused(text):
    with pytest.raises(ValueError):
        parse_event(text)


@pytest.mark.parametrize(("event", "warns"), [("broken >= 2", True), ("broken > 1.5", False), ("size >= 1", False)])
def test_a_tie_with_an_inclusive_limit_is_named(event, warns, tmp_path, run):
    (tmp_path / "wires.py").write_text("def f(x):\n    return {'broken': round(x['a']), 'size': x['a']}\n")
    (tmp_path / "study.toml").write_text(
        f'model.python = "wires:f"\ngoal.event = "{event}"\nmethod = {{ name = "MonteCarlo", samples = 200 }}\n'
        'inputs.a = { distribution = "normal", mean = 1, sd = 1 }\n'
    )
    code, _, error = run("run", tmp_path)
    assert code in (0, 3) and ("broken is exactly 2 in" in error) == warns
