import csv
import gc
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from common import KEY, TESTS, plane, standard
from scipy import integrate, stats

import jaxrare
from jaxrare.cli._main import INTERVALS
from jaxrare.estimators import _intervals

STUDY = """
[model]
command = ["python", "solver.py", "{a}", "{b}"]
[inputs.a]
distribution = "normal"
mean = 0
sd = 1.0
[inputs.b]
distribution = "normal"
mean = 0
sd = 1
[goal]
threshold = 0
[method]
name = "MonteCarlo"
samples = 30
[run]
workers = 2
"""


@pytest.fixture
def study(tmp_path):
    shutil.copy(TESTS / "solver.py", tmp_path)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def expected():
    return jaxrare.probability(KEY, standard(plane), 0.0, method=jaxrare.MonteCarlo(samples=30))


def test_help_and_version_do_not_import_jax():
    for flag in ("--help", "--version"):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "jaxrare", flag], capture_output=True, text=True
        )
        assert done.returncode == 0 and "jaxrare" in done.stdout and not re.search(r"\| +(jax|numpy)\n", done.stderr)


def test_the_study_that_init_writes_runs_and_plots(tmp_path, run, monkeypatch):
    assert run("init", tmp_path)[0] == 0
    code, out, _ = run("run", tmp_path, "--json", "--save", tmp_path / "beam.npz")
    report = json.loads(out)

    def tail(level):
        def exceeds(depth):
            return stats.norm.pdf(depth, 0.3, 0.03) * stats.norm.sf(level * depth**3 * 5.2e4 / (3 * 6**4), 1e-3, 2e-4)

        return integrate.quad(exceeds, 0.01, 0.3, epsabs=0, points=[0.12])[0]

    assert code == 0 and report["converged"] and tail(report["estimate"]) == pytest.approx(1e-9, rel=0.07)
    assert next(iter(report["sensitivities"])) == "depth"
    assert run("plot", tmp_path / "beam.npz", "--kind", "convergence")[0] == 0
    assert (tmp_path / "beam.png").read_bytes().startswith(b"\x89PNG")
    with monkeypatch.context() as patch:
        patch.setattr("jaxrare._engine.questions.Stepper", None)  # a finished study is not replayed
        assert json.loads(run("run", tmp_path, "--json")[1]) == report | {"journal_runs": report["calls"]}
    (tmp_path / "study.toml").write_text((tmp_path / "study.toml").read_text().replace("alpha = 1e-9", "alpha = 1e-6"))
    assert tail(json.loads(run("run", tmp_path, "--json")[1])["estimate"]) == pytest.approx(1e-6, rel=0.07)
    (tmp_path / "beam.py").write_text("mine")
    assert run("init", tmp_path)[0] == 2 and (tmp_path / "beam.py").read_text() == "mine"


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize("stop", ["SIGKILL", "SIGINT"])
def test_a_study_killed_mid_batch_resumes(study, run, stop):
    folder = study.parent
    (folder / "stall").touch()
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would pass on "ignore"
    process = subprocess.Popen([sys.executable, "-m", "jaxrare", "run", study], stderr=subprocess.PIPE, text=True)
    signal.signal(signal.SIGINT, inherited)
    try:
        deadline = time.monotonic() + 120
        while len(list(folder.glob("stalled-*"))) < 2 and time.monotonic() < deadline and process.poll() is None:
            time.sleep(0.1)
        assert "in use by another process" in run("run", study)[2]
        process.send_signal(getattr(signal, stop))
        error = process.communicate(timeout=30)[1]
    finally:
        process.kill()
        (folder / "stall").unlink()
    assert "Traceback" not in error and process.returncode == {"SIGKILL": -9, "SIGINT": 130}[stop]
    code, out, _ = run("run", study, "--json")
    finished = (folder / "finished.log").read_text().splitlines()
    assert code == 0 and len(finished) == len(set(finished)) == 30
    assert json.loads(out)["interval"] == expected().interval.tolist()


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
def test_an_interrupt_does_not_wait_for_a_long_call_outside_python(study):
    """The key derivation stands in for a compilation: it takes many minutes, and no signal handler runs meanwhile."""
    model = "import hashlib, os, threading\ndef f(x):\n    threading.Timer(0.5, os.kill, (os.getpid(), 15)).start()\n"
    (study.parent / "stuck.py").write_text(model + "    hashlib.pbkdf2_hmac('sha512', b'a', b'b', 2**31 - 1)\n")
    study.write_text(re.sub("command = .*", 'python = "stuck:f"', STUDY))
    command = [sys.executable, "-m", "jaxrare", "run", study, "--workers", "1"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 130 and "interrupted" in done.stderr


def test_exit_codes_tell_the_endings_apart(study, run):
    (study.parent / "broken").touch()
    code, _, error = run("run", study)
    assert code == 4 and "licence server" in error
    (study.parent / "broken").unlink()
    study.write_text(STUDY.replace("threshold = 0", "threshold = -9"))
    code, out, _ = run("run", study, "--json")
    assert code == 3 and json.loads(out)["status"] == "event_not_seen"


def test_a_solver_that_only_gives_nan_has_failed(study, run):
    study.write_text(re.sub("command = .*", 'command = ["echo", "nan"]', STUDY))
    assert run("run", study)[0] == 4


def test_derivatives_are_in_the_files_own_parameters(study, run):
    def exact(mean, sd):
        spread = np.sqrt(np.log1p((sd / mean) ** 2))
        return stats.lognorm.sf(5, spread, scale=mean * np.exp(-(spread**2) / 2))

    study.with_name("identity.py").write_text("def model(x):\n    return x['a']\n")
    study.write_text(
        '[model]\npython = "identity:model"\n[inputs.a]\ndistribution = "lognormal"\nmean = 2\nsd = 0.5\n'
        '[goal]\ntail = "upper"\nthreshold = 5\n[method]\nname = "SORM"\n'
    )
    slopes = {"mean": exact(2 + 1e-6, 0.5), "sd": exact(2, 0.5 + 1e-6)}
    slopes = {key: (moved - exact(2, 0.5)) / 1e-6 for key, moved in slopes.items()}
    assert json.loads(run("run", study, "--json")[1])["sensitivities"]["a"]["derivatives"] == pytest.approx(
        slopes, 0.01
    )


def test_a_stochastic_command_gets_seeds_and_inputs_from_a_table(study, run):
    data = np.random.default_rng(0).weibull(3, 200).round(6)
    study.with_name("data.csv").write_text("a\n" + "\n".join(map(str, data)))
    from_table = 'distribution = "empirical"\ndata = "data.csv"\n[inputs.b]\ndistribution = "weibull-tail"\n'
    text = re.sub(r"(?s)distribution.*(?=.goal)", from_table + 'data = "data.csv"\ncolumn = "a"\n', STUDY)
    study.write_text(text.replace('"{b}"]', '"{seed}"]\nstochastic = true'))
    assert json.loads(run("run", study, "--json")[1])["calls"] == 30
    a, seeds = np.loadtxt(study.with_name("finished.log")).T
    assert np.isin(a, data).all() and len(set(seeds)) == 30 and (seeds % 1 == 0).all()


def test_the_commands_offer_every_interval():
    assert set(INTERVALS) == set(_intervals.METHODS)


def test_a_study_file_names_a_dask_scheduler(study, run):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        study.write_text(STUDY.replace("workers = 2", f'scheduler = "{cluster.scheduler_address}"'))
        code, out, _ = run("run", study, "--json")
    assert code == 0 and json.loads(out)["estimate"] == expected().estimate


def test_a_python_model_may_print(study, run):
    (study.parent / "noisy_model.py").write_text("def f(x):\n    print('hi')\n    return 0.6 * x['a'] + 0.8 * x['b']")
    study.write_text(re.sub("command.*", 'python = "noisy_model:f"', STUDY))
    assert json.loads(run("run", study, "--json")[1])["estimate"] == expected().estimate


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sd = 1.0", "sd = -1.0", "inputs.a.sd: must be positive"),
        ("sd = 1.0", "sd = 1,5", "line 7.*decimals with a point"),
        ("sd = 1.0", 'sd = "1"', "inputs.a.sd: must be a number"),
        ("sd = 1.0", "std = 1.0", "inputs.a.std: unknown key. Did you mean 'sd'"),
        ("sd = 1.0", "", "inputs.a: a normal distribution takes mean and sd"),
        ('"normal"', '"normel"', "Did you mean 'normal'"),
        ("threshold = 0", "alpha = 2", "goal.alpha: alpha must be between 0 and 1"),
        ("threshold = 0", "alpha = 0.1\nthreshold = 0", "goal: give exactly one of"),
        ("samples = 30", "samples = 0", "method: samples must be"),
        ("MonteCarlo", "Kriging", "method.name"),
        ("{b}", "{c}", "model.command: the argument {c} names no input"),
        ('"python", ', '"no-such-solver", ', "'no-such-solver' was not found"),
        ('"python", "solver.py"', '"./study.toml"', "is not executable"),
        ("[inputs.a]", 'template = ["no.inp"]\n[inputs.a]', "model.template: .*no.inp does not exist"),
        ("[inputs.a]", "files = [1]\n[inputs.a]", "model.files: must be a file's name"),
        ("[inputs.a]", 'take = "maxx"\n[inputs.a]', "model.take: .*Did you mean 'max'"),
        ("[inputs.a]", 'exit_codes = ["0"]\n[inputs.a]', "model: exit_codes must be a list of whole numbers"),
        ("[run]", '[run]\nstart = "solver.py"', "run.start: MonteCarlo cannot use it"),
        ("[run]", '[correlation]\npairs = [["a", "b", 1.5]]\n[run]', "correlation.pairs: .*not positive definite"),
    ],
)
def test_errors_name_the_file_the_key_and_the_fix(study, run, old, new, message):
    study.write_text(STUDY.replace(old, new))
    code, _, error = run("run", study)
    assert code == 2 and str(study) in error and re.search(message, error) and not list(study.parent.glob("*.runs"))


def test_ask_and_tell_through_a_spreadsheet(study, run):
    study.write_bytes(
        STUDY.replace("[goal]", "[Goal]").replace("normal", "Normal").replace("\n", "\r\n").encode("utf-16")
    )
    table = study.with_name("points.csv")
    for share in (slice(0, 10), slice(None)):
        assert run("ask", study, "-o", table)[0] == 0
        rows = [
            (int(number), float(a), float(b))
            for number, a, b, _ in list(csv.reader(table.read_text().splitlines()))[1:]
        ]
        body = [f"{number};{a:.4f};{b:.4f};{plane([a, b])}".replace(".", ",") for number, a, b in rows[share][::-1]]
        table.write_text("\n".join(["Runs of Monday", "", "ID;A;B;Y", *body, ";;;"]), encoding="utf-8-sig")
        assert "never told" in run("ask", study, "-o", table)[2]
        code, out, _ = run("tell", study, table, "--json")
    assert code == 0 and len(rows) == 20 and json.loads(out)["estimate"] == expected().estimate


def test_check_shows_one_run_and_complains_of_the_wiring(study, run):
    study.with_name("deck.txt").write_text("# a deck\nprint('y =', {a:8.3f} + 2, 'at node 7')\n")
    text = re.sub("command = .*", 'command = ["python", "-S", "{input}"]\ntemplate = "deck.txt"', STUDY)
    study.write_text(text.replace("threshold = 0", "threshold = 9"))
    code, out, error = run("check", study)
    assert code == 2 and "deck.txt, line 2: print('y =',    0.000 + 2" in out and "y = 2.0 at node 7" in out
    assert re.search(r"command +\S+ -S \S+deck.txt", out) and "the output is below 9" in out
    assert "never given ['b']" in error and "holds 2 numbers, and the last, 7," in error
    assert re.search("output, 7, is already inside the event.*gives no tail", error)
    study.write_text(STUDY.replace("threshold = 0", "threshold = -3"))
    assert run("check", study)[::2] == (0, "") and not list(study.parent.glob("*.jsonl"))
    (study.parent / "broken").touch()
    code, _, error = run("check", study)
    assert code == 4 and "licence server" in error


def python_study(study, goal, body="return 0.6 * x['a'] + 0.8 * x['b']", method="max_calls = 80"):
    study.with_name("model.py").write_text(f"def f(x):\n    {body}\n")
    text = re.sub("command = .*", 'python = "model:f"', STUDY).replace("workers = 2", "")
    study.write_text(re.sub("(?s)threshold.*samples = 30", f"{goal}\n[method]\n{method}", text))


def test_a_forgotten_tail_is_pointed_out(study, run):
    python_study(study, "threshold = 9", method='name = "MonteCarlo"\nsamples = 30')
    assert re.search("the usual outcome.*gives no tail", run("run", study)[2])


def test_advice_and_progress_are_for_the_command_line(study, run):
    python_study(study, "threshold = -9", method='name = "SubsetSimulation"\nsamples = 100\nmax_levels = 2')
    out = run("run", study)[1]
    assert "start=result" not in out and re.search(r"under \[(method|goal)\]", out)
    python_study(study, "threshold = -4", body="return 0.6 * x['a'] + 0.8 * x['b'] + 0 * (x['a'] > -1.5 or 1 / 0)")
    code, out, error = run("run", study, "--journal", study.with_name("other.jsonl"))
    assert code == 3 and "--retry-failed" in out and "under [goal]" in out and "on_failure=" not in out
    assert re.search(r"\d+ of at most 80 calls, \d+ failed, \d+:\d+, estimate \S+ in \[\S+, \S+\]", error)


def test_the_report_gives_the_reliability_index_and_the_design_point(study, run):
    python_study(study, "threshold = -4", method='name = "FORM"')
    out = run("run", study)[1]
    assert "4, the reliability index" in out and "a = -2.4, b = -3.2: the most likely failure point" in out


def test_exported_runs_start_another_study(study, run):
    python_study(study, "threshold = -4")
    first, table = json.loads(run("run", study, "--json")[1]), study.with_name("runs.csv")
    assert run("runs", study, "-o", table)[0] == run("runs", study, "-o", table)[0] == 0
    a, b, y = np.loadtxt(table, delimiter=",", skiprows=1, usecols=(0, 1, 2)).T
    assert len(y) == first["calls"] and (y == plane([a, b])).all() and first["journal_runs"] == 0
    table.write_text(table.read_text().replace(",", ";").replace(".", ",") + "99;0;59,4\n")
    study.write_text(study.read_text() + 'start = "runs.csv"')
    code, out, error = run("run", study, "--json", "--journal", study.with_name("other.jsonl"))
    second = json.loads(out)
    assert code == 0 and second["calls"] < first["calls"] and f"on line {len(y) + 2}" in error
    assert second["estimate"] == pytest.approx(stats.norm.cdf(-4), rel=0.04)
    assert run("runs", study, "-o", table)[0] == run("runs", study, "-o", study)[0] == 2
    assert table.read_text().endswith("59,4\n")


def test_runs_gives_each_folder_and_keeps_errors_as_text(study, run):
    study.write_text(re.sub("command = .*", 'command = ["echo", "{a}", "{b}"]\ntake = "first"', STUDY))
    run("run", study)
    with study.with_name("study.journal.jsonl").open("a") as journal:
        journal.write('{"x": [1, 2], "y": "nan", "error": "=HYPERLINK(1)\\nmore"}\n')
    *good, bad = csv.DictReader(run("runs", study)[1].splitlines())
    assert len(good) == 30 and bad["error"] == "'=HYPERLINK(1) more"
    assert all(Path(row["folder"], "stdout.txt").read_text().split() == [row["y"], row["b"]] for row in good)


def test_a_torn_entry_of_the_compile_cache_is_replaced(tmp_path):
    program = (
        "import jax, warnings; from jaxrare.cli import _main; _main._configure_jax()\n"
        "warnings.showwarning = _main._show_warning\n"
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)\n"
        "import pathlib, sys; jax.jit(lambda x: x + 1)(1.0); (entry,) = pathlib.Path(sys.argv[1]).glob('*/*-cache')\n"
        "whole = entry.read_bytes(); entry.write_bytes(whole[:50]); jax.clear_caches(); jax.jit(lambda x: x + 1)(1.0)\n"
        "print(len(entry.read_bytes()) / len(whole))"
    )
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    done = subprocess.run([sys.executable, "-c", program, tmp_path], env=environment, capture_output=True, text=True)
    assert not done.stderr and float(done.stdout) == pytest.approx(1, rel=0.1)


def test_interval_reads_a_table(tmp_path, run):
    y = np.random.default_rng(0).normal(size=500)
    np.savetxt(tmp_path / "y.csv", np.c_[np.sort(y), np.ones(500)], delimiter="\t", header="Y\tWeight", comments="")
    code, out, _ = run("interval", tmp_path / "y.csv", "--alpha", 0.1, "--tail", "upper", "--json")
    assert (
        code == 0
        and json.loads(out)["interval"]
        == jaxrare.quantile_interval(y, np.ones(500), 0.1, tail="upper").interval.tolist()
    )
    assert run("interval", tmp_path / "y.csv", "--alpha", 0.001)[0] == 3


def test_a_command_restores_the_garbage_collector(tmp_path, run):
    before = gc.get_threshold()
    assert run("plot", tmp_path / "missing.npz")[0] == 2 and gc.get_threshold() == before
