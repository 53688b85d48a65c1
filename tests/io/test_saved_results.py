"""Saved results: those of earlier releases open whole, today's survive the round trip, and bad files are refused."""

import json
import tracemalloc
import zipfile

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from common import KEY, TESTS, plane, standard

import jaxrare
from jaxrare.surrogate import _hyperparameters

pytestmark = pytest.mark.filterwarnings("ignore::jaxrare.ConvergenceWarning")

STORED = TESTS / "stored"
EXPECTED = json.loads((STORED / "version-1" / "expected.json").read_text())
"""What the release that wrote each file read from it."""


def check(result, expected):
    assert result.to_dict() == expected["figures"]
    assert [result.names and list(result.names), result.on_failure] == [expected["names"], expected["on_failure"]]
    totals = {name: np.sum(column, where=np.isfinite(column)) for name, column in result.history.items()}
    assert totals == pytest.approx(expected["history"], rel=1e-14)
    if "mean" in expected:
        mean, sd = result.surrogate.predict(np.array(expected["points"]))
        # An ill-conditioned kriging matrix magnifies rounding, but only within the sd that its nugget leaves.
        assert (np.abs(mean - np.array(expected["mean"])) < 1e-7 * np.abs(mean) + 0.02 * sd).all()
        np.testing.assert_allclose(sd, expected["sd"], rtol=0.01)
        assert result.surrogate.coordinates == expected["coordinates"]
    if "median" in expected:
        assert jaxrare.exceedance(result, alpha=0.3).threshold == pytest.approx(expected["median"], rel=1e-12)
    if "importance" in expected:
        found = list(jaxrare.sensitivities(result).importance.values())
        np.testing.assert_allclose(found, expected["importance"], rtol=1e-9)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_result_of_version_1_opens_whole_and_survives_being_saved_again(name, tmp_path):
    result = jaxrare.load(STORED / "version-1" / f"{name}.npz")
    check(result, EXPECTED[name])
    jaxrare.save(result, tmp_path / "again")
    again = jaxrare.load(tmp_path / "again")
    assert jax.tree.structure(again) == jax.tree.structure(result)
    jax.tree.map(np.testing.assert_array_equal, again, result)


def test_other_priors_in_a_later_release_do_not_change_a_saved_surrogate(monkeypatch):
    monkeypatch.setattr(_hyperparameters, "_LOG_LENGTH", (0.5, 3.0))
    fit = jaxrare.load(STORED / "version-1" / "kriging.npz").surrogate._fit
    monkeypatch.undo()
    ours = jaxrare.load(STORED / "version-1" / "kriging.npz").surrogate._fit
    np.testing.assert_allclose(0.5 + 3 * fit.scores[:, :2], 2 + 2 * ours.scores[:, :2], rtol=1e-12)


def test_a_batch_with_a_tabulated_family_and_a_correlation_survives(tmp_path):
    def run(shape):
        problem = jaxrare.Problem(plane, [dist.Gamma(shape, 1.0), dist.Normal()], correlation=[[1, 0.3], [0.3, 1]])
        return jaxrare.probability(KEY, problem, 0.0, method=jaxrare.MonteCarlo(samples=100))

    results = jax.vmap(run)(np.array([2.0, 3.0]))
    jaxrare.save(results, tmp_path / "batch")
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), jaxrare.load(tmp_path / "batch"), results)


def test_loading_says_so_if_the_problem_or_the_precision_is_another():
    path = STORED / "version-1" / "kriging.npz"
    assert jaxrare.load(path, problem=standard(plane)).converged
    with pytest.raises(ValueError, match="another problem"):
        jaxrare.load(path, problem=jaxrare.Problem(plane, [dist.Normal(0.0, 1.1)] * 2))
    with jax.enable_x64(False), pytest.warns(UserWarning, match="rounded to float32"):
        jaxrare.load(path)


def test_the_keys_of_a_result_as_data_are_those_on_record():
    found = jaxrare.load(STORED / "version-1" / "kriging.npz").to_dict()
    keys = "question method tail level estimate interval calls failed_calls iterations converged status details"
    assert list(found) == keys.split()


def rewritten(source, target, **changes):
    with np.load(source) as archive:
        members = dict(archive) | changes
    with target.open("wb") as file:
        np.savez_compressed(file, **{name: value for name, value in members.items() if value is not None})
    return target


@pytest.fixture
def files(tmp_path):
    jaxrare.save(jaxrare.load(old := STORED / "version-1" / "kriging.npz"), tmp_path / "new")
    return old, tmp_path / "new"


def test_every_missing_member_and_every_cut_is_called_damage(files, tmp_path):
    for source in files:
        data = source.read_bytes()
        for size in np.linspace(0, len(data) - 1, 12).astype(int):
            (tmp_path / "cut").write_bytes(data[:size])
            with pytest.raises(ValueError, match="damaged"):
                jaxrare.load(tmp_path / "cut")
    for member in zipfile.ZipFile(files[1]).namelist():
        with pytest.raises(ValueError, match="damaged"):
            jaxrare.load(rewritten(files[1], tmp_path / "less", **{member.removesuffix(".npy"): None}))
    for change in {"status": np.int32(99)}, {"interval": np.zeros(3)}, {"estimate": np.array("x")}, {"tree": "[1]"}:
        with pytest.raises(ValueError, match="damaged"):
            jaxrare.load(rewritten(files[1], tmp_path / "odd", **change))


@pytest.mark.parametrize("member", ["tree", "estimate", "runs/y", "kriging/scores"])
def test_a_small_file_that_unpacks_to_a_huge_one_is_refused_unopened(files, tmp_path, member):
    path = rewritten(files[1], tmp_path / "huge", **{member: np.zeros(2**25, np.uint8)})
    tracemalloc.start()
    with pytest.raises(ValueError, match="damaged"):
        jaxrare.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22
