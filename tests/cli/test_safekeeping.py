"""No command writes over what a study needs, and no study stays stuck."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from common import KEY, TESTS, plane, standard

import jaxrare
from jaxrare import BlackBox

pytestmark = pytest.mark.filterwarnings("ignore::jaxrare.ConvergenceWarning")

RESULT = TESTS / "stored" / "version-2/monte-carlo.npz"
STUDY = """
model = { python = "model:fn" }
inputs.a = { distribution = "empirical", data = "data.csv" }
goal = { threshold = 2.5 }
method = { name = "MonteCarlo", samples = 12 }
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.toml").write_text(STUDY)
    Path("model.py").write_text("def fn(x):\n    return x['a']\n")
    Path("data.csv").write_text("a\n1.1\n2.3\n3.2\n4.7\n")
    shutil.copy(RESULT, "r.npz")
    return tmp_path


def test_no_command_writes_over_a_studys_files(folder, run):
    Path("soon.npz").symlink_to("s.journal.jsonl")
    for target in "s.journal.jsonl", "soon.npz", "s.journal.jsonl.lock", "s.runs", ".":
        assert run("run", "s.toml", "--save", target)[0] == 2 and not Path("s.journal.jsonl").exists()
    assert run("run", "s.toml", "--save", "r.npz")[0] in (0, 3) and jaxrare.load("r.npz").calls == 12
    before = {name: Path(name).read_bytes() for name in ("s.toml", "s.journal.jsonl", "model.py", "data.csv")}
    commands = "run s.toml --save", "tell s.toml t.csv --save", "ask s.toml -o", "runs s.toml -o"
    for number, name in enumerate(before):
        Path(f"soft{number}.png").symlink_to(name)
        os.link(name, f"hard{number}.png")
        for command in *commands, "plot r.npz -o", "report r.npz -o":
            for target in name, f"soft{number}.png", f"hard{number}.png":
                code, _, error = run(*command.split(), target)
                assert code == 2 and target in error, command
    assert run("plot", "r.npz", "-o", "soft0")[0] == run("plot", shutil.copy("r.npz", "r.png"))[0] == 2
    assert run("init", "s.toml")[0] == 2
    with pytest.raises(ValueError, match="is a journal"):
        jaxrare.save(jaxrare.load("r.png"), "s.journal.jsonl")
    assert before == {name: Path(name).read_bytes() for name in before}


@pytest.mark.parametrize("name", ["p.png", "p.svg", "p.pdf", "p.jpg", "p.eps"])
def test_a_picture_replaces_a_picture(folder, run, name):
    jaxrare.plots.pyplot.figure(figsize=(1, 1)).savefig(name)
    before = Path(name).read_bytes()
    assert run("plot", "r.npz", "--kind", "convergence", "-o", name)[0] == 0 and Path(name).read_bytes() != before
    jaxrare.plots.pyplot.close("all")


def ask(model, journal=None, **options):
    problem = standard(BlackBox(model, journal=journal, **options))
    return jaxrare.probability(KEY, problem, 0.0, method=jaxrare.MonteCarlo(samples=12))


def test_without_flock_a_lock_ends_with_its_process_or_says_how(tmp_path, monkeypatch):
    def missing(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    journal, owner = tmp_path / "j", tmp_path / "j.pid"
    ask(plane, journal)  # where there is flock, which leaves an empty file
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", missing)
    killed = "import filelock, os, sys; (lock := filelock.SoftFileLock(sys.argv[1])).acquire(); os._exit(1)"
    subprocess.run([sys.executable, "-c", killed, owner])
    assert owner.exists() and ask(plane, journal).journal_runs == 12 and not owner.exists()
    owner.write_text("1\nanother-node\n")
    with pytest.raises(jaxrare.JournalError, match=r"j\.pid.*delete that file"):
        ask(plane, journal)


@pytest.mark.parametrize("odd", [None, [None], "diverged", [], 1j])
def test_a_run_that_returns_no_number_has_failed(tmp_path, odd, recwarn):
    x = ask(plane).design.x
    for reused in 0, 12:
        found = ask(lambda point: odd if point[0] == x[5, 0] else plane(point), tmp_path / "j")
        assert (found.failed_calls, found.journal_runs) == (1, reused) and np.isnan(found.design.y[5])


def test_none_in_a_batch_and_for_ever():
    with pytest.raises(jaxrare.SimulatorError, match="returned None"):
        ask(lambda _: None)
    assert ask(lambda x: [None, *x[1:, 0]], batched=True).failed_calls == 1
