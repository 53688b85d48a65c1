"""The benchmarks' stored runs: resumed, stamped, and never mixed."""

from types import SimpleNamespace

import jax
import pytest

from experiments import _harness, _store


@pytest.fixture
def runs(tmp_path, monkeypatch):
    """The seeds of a row, each plus the version of the code that made it."""

    def runs(row, seeds, version, fresh=False, only=("",), settings=None):
        def run(key):
            return {"value": version + int(jax.random.key_data(key)[1])}

        monkeypatch.setattr(_store, "stamp", lambda: f"version {version}")
        options = SimpleNamespace(results=tmp_path, only=only, fresh=fresh, seeds=None)
        found = _harness.stored_runs("study", row, run, seeds, options, settings)
        return found and found["value"].tolist()

    _harness.provenance()
    return runs


def test_a_study_resumes_from_its_one_file(runs, tmp_path):
    assert (runs("a", 2, 10), runs("b", 1, 10), runs("a", 3, 10)) == ([10, 11], [10], [10, 11, 12])
    assert _harness.provenance() == "Runs: 4 made now by version 10; 2 only read again, made by version 10."
    assert [path.name for path in tmp_path.iterdir()] == ["study.jsonl"]


def test_runs_of_other_code_are_read_as_such_and_never_joined(runs):
    runs("a", 2, 10), runs("b", 2, 10), _harness.provenance()
    assert runs("a", 2, 20) == [10, 11] and "version 10 (not the present code)" in _harness.provenance()
    for row in "ac":
        with pytest.raises(_store.MixedRuns, match="made by version 10, and this is version 20"):
            runs(row, 3, 20)
    assert runs("b", 2, 20, fresh=True, only=["a"]) is None
    assert runs("a", 2, 20, fresh=True, only=["a"]) == [20, 21]
    assert runs("b", 2, 20, only=["a"]) is None and runs("b", 2, 20) == [20, 21]


def test_runs_of_other_settings_are_refused(runs):
    runs("a", 1, 10, settings={"samples": 5})
    with pytest.raises(_store.MixedRuns, match="'samples': 5"):
        runs("a", 1, 10, settings={"samples": 6})


def test_the_stamp_follows_code_and_not_comments():
    source = 'def f(x):\n    """Twice."""\n    return 2 * x  # doubled\n'
    assert _store.bare_code(source) == _store.bare_code(source.replace("Twice", "2 x").replace("doubled", "so"))
    assert _store.bare_code(source) != _store.bare_code(source.replace("2 *", "3 *"))


def test_a_cell_from_unconverged_runs_says_so():
    assert [_harness.if_converged("1%", status) for status in ([0, 0], [0, 2])] == ["1%", "1 of 2 not converged"]
