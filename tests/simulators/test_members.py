"""The numbers behind a command's ``take``."""

import json
import shutil

import numpy as np
import pytest
from common import KEY, TESTS, standard
from scipy import stats

import jaxrare
from jaxrare import BlackBox, Command
from jaxrare._engine.validation import validate
from jaxrare.io._journal import Journal, Members, Point, Run
from jaxrare.problem._takes import Takes, pooled
from jaxrare.simulators._members import harder_than_their_output, members_of, takes_of, worth_keeping

pytestmark = pytest.mark.skipif(not shutil.which("awk"), reason="the solver is awk")
HEADER = {"inputs": ["0", "1"], "params": None, "stochastic": False}


def bars(folder, more="0"):
    """Its largest stress is that of a or of b. Where ``more`` holds, it prints another that never governs."""
    lines = f'a = {{0}}; b = {{1}}; printf "%.17g %.17g %.17g", a, -b, a / 4; if ({more}) printf " 0"'
    return Command(["awk", f"BEGIN {{ {lines} }}"], take="max-abs", folder=folder)


def passes(limit):
    return 1 - (1 - 2 * stats.norm.sf(limit)) ** 2


def lines_of(path):
    return [line for line in map(json.loads, path.read_text().splitlines()) if "x" in line]


@pytest.mark.filterwarnings("ignore::jaxrare.ConvergenceWarning")
def test_a_journal_keeps_the_members_beside_the_one_number_while_their_count_holds(tmp_path):
    problem = standard(BlackBox(bars(tmp_path, "a > 1"), journal=tmp_path / "j"))
    x, y = jaxrare.probability(KEY, problem, 0.5, method=jaxrare.MonteCarlo(samples=30)).design
    np.testing.assert_allclose(y, np.abs(x).max(axis=1))
    kept, lines = np.argmax(x[:, 0] > 1), lines_of(tmp_path / "j")
    assert kept > 0 and ["members" in line for line in lines] == [row < kept for row in range(30)]
    assert lines[0]["members"] == [{"take": "max-abs", "numbers": [x[0, 0], -x[0, 1], x[0, 0] / 4]}]


def test_a_stored_journal_with_members_opens_whole():
    journal = Journal(TESTS / "stored/version-2/members.journal.jsonl", HEADER).read()
    for run in journal.runs.values():
        assert run.members[0].take == "max-abs" and list(run.members[0].numbers) == [run.x[0], -run.x[1], run.x[0] / 4]
    assert len(journal.runs) == 30


def test_each_output_falls_back_to_its_maximum_alone():
    def made(a, b):
        pairs = {"a": a, "b": b}.items()
        members = {name: Members("max", row) for name, row in pairs if len(row) > 1}
        return Run(Point((np.sum(a), np.sum(b))), {name: max(row) for name, row in pairs}, members=members)

    def takes(runs, event=jaxrare.above("a", 9) | jaxrare.above("b", 9), method=jaxrare.ActiveKriging(), start=None):  # noqa: B008
        return takes_of(validate("probability", KEY, standard(BlackBox(print)), event, method, start, None), runs)

    runs = [made([1, 2], [3, 4, 5]), made([np.nan], [8, 7, 6])]
    assert takes(runs).members == ("a[0]", "a[1]", "b[0]", "b[1]", "b[2]")
    members = members_of([*runs, None], takes(runs))
    np.testing.assert_array_equal(takes(runs).reduced(members).values, [[2, 5], [np.nan, 8], [np.nan] * 2])
    assert takes([*runs, made([1, 3], [4, 5])]).counts == (2, 1) and takes(runs, jaxrare.above("b", 9)).counts == (1, 3)
    assert takes([made([1], [2]), *runs]) is None  # as in a journal of an earlier release
    assert takes(runs, start=(np.ones((1, 2)), {"a": [1.0], "b": [1.0]})) is None
    assert takes(runs, method=jaxrare.ActiveKriging(gradients=True)) is None
    journal = Journal(None, HEADER)
    for run in runs:
        journal.add(run)
    assert worth_keeping(made([1, 3], [4, 5]), journal).members.keys() == {"a"}


@pytest.mark.parametrize(("take", "reduce"), [("max", np.max), ("min", np.min), ("max-abs", lambda y: np.abs(y).max())])
def test_thousands_of_members_are_pooled_with_no_change_to_the_output(take, reduce):
    for count, peak in (513, 9), (5001, -9), (5001, 9):
        numbers, takes = (
            np.append(np.random.default_rng(0).normal(size=count - 1), peak),
            Takes((0,), (take,), (count,)),
        )
        members = pooled(numbers, take)
        assert len(members) == len(takes.members) == 512 and takes.reduced(members).values == reduce(numbers)


@pytest.mark.parametrize(("take", "sign"), [("max", 1), ("min", -1), ("max-abs", -1)])
def test_a_peak_that_moves_is_learnt_alone_and_a_maximum_over_bars_is_not(take, sign, tmp_path):
    x, along = np.random.default_rng(0).uniform(-4, 4, (15, 2)), np.linspace(0.5, 1.5, 200)
    tuning = along * np.exp(0.05 * x[:, :1])
    resonance = np.exp(0.05 * x[:, 1:]) / np.hypot(1 - tuning**2, tuning / 10)
    stresses = np.exp(0.15 * x @ [np.cos(6 * along), np.sin(6 * along)])
    with Journal(tmp_path / "j", HEADER) as journal:
        for point, *rows in zip(x, sign * resonance, sign * stresses, strict=True):
            members = {name: Members(take, row) for name, row in zip(("gain", "stress"), rows, strict=True)}
            journal.add(Run(Point(tuple(point)), dict.fromkeys(members, 1.0), members=members))
        takes = Takes(("gain", "stress"), (take, take), (200, 200))
        assert harder_than_their_output(journal.runs.values(), takes) == ["gain"]
        journal.forget_members(["gain"])
    assert [list(run.members) for run in Journal(tmp_path / "j", HEADER).read().runs.values()] == [["stress"]] * 15


@pytest.mark.slow
def test_the_members_are_learnt_unasked_and_no_run_is_lost_when_their_count_changes(tmp_path):
    problem = standard(BlackBox(bars(tmp_path, "a > 6.5"), journal=tmp_path / "j")).replace(tail="upper")
    found = jaxrare.probability(KEY, problem, 4.5)
    assert found.converged and found.estimate == pytest.approx(passes(4.5), rel=0.04) and found.calls < 25
    np.testing.assert_allclose(found.design.y, np.abs(found.design.x).max(axis=1))
    jaxrare.save(found, tmp_path / "r.npz")
    assert jaxrare.load(tmp_path / "r.npz").surrogate.predict(np.array([1.0, -3.0]))[0] == pytest.approx(3, abs=0.01)

    further = jaxrare.probability(KEY, problem, 7.0)
    assert (
        further._takes is None
        and further.journal_runs >= found.calls
        and further.calls == len(lines_of(tmp_path / "j"))
    )
    assert further.estimate == pytest.approx(4 * stats.norm.sf(7.0), rel=0.05)
