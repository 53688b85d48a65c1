from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import DEFAULT, KEY, QEAK, holds, plane, standard
from scipy import integrate, stats

import jaxrare
from jaxrare import Status, benchmarks
from jaxrare.learning import Candidates
from jaxrare.learning._batch import margin_centroids
from jaxrare.methods.papers._bayesian_subset import share_of_doubt_removed
from jaxrare.methods.papers._eak_mcs import cluster_weighting
from jaxrare.sampling import Isotropic


def test_qeak_estimates_q_ref_and_is_free_of_units():
    case = benchmarks.single_region()

    def model(x, factor):
        return factor * case.problem.model(x)

    for factor in (1e-9, 1.0, 1e9):
        found = jaxrare.quantile(KEY, standard(model, params=factor), case.probability, method=QEAK)
        assert found.converged and holds(found, 0.0) and abs(found.estimate) < 0.005 * factor * case.sd
        assert found.details["q_ref"] == pytest.approx(factor * case.sd, rel=0.05) and "estimated" in str(found)
    with pytest.warns(jaxrare.ConvergenceWarning, match="PLATEAU"):
        assert jaxrare.quantile(KEY, standard(lambda x: 4.2), 1e-6, method=QEAK).estimate == 4.2


@pytest.mark.parametrize("spacing", ["linear", "linear-alpha", "linear-k"])
def test_qeak_thresholds_follow_the_papers_equations(spacing):
    """On a surrogate with a standard normal mean and an sd of 0.05 they have closed forms."""
    mean, estimate = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000), stats.norm.ppf(0.1)
    candidates = Candidates(None, KEY, None, 0 * mean, mean, 0.05 + 0 * mean, np.inf + mean, jnp.array(0))
    iteration = SimpleNamespace(candidates=candidates, threshold=jnp.array(estimate), level=0.1)
    expected = estimate + np.linspace(-0.15, 0.15, 5)
    if spacing == "linear-alpha":
        expected = stats.norm.ppf(np.linspace(*stats.norm.cdf(expected[[0, -1]]), 5))
    expected[2] = estimate
    found = jaxrare.QeAKMCS(thresholds=5, spacing=spacing).loop().acquisition._levels(KEY, iteration)
    np.testing.assert_allclose(found, expected, atol=2e-4)


def test_a_mixture_estimate_and_running_on_past_the_stop():
    case = benchmarks.single_region()
    method = jaxrare.EAKMCS(samples=50_000, density="mixture", stop="conservative", run_on=True, max_calls=40)
    found = jaxrare.probability(KEY, case.problem, 0.0, method=method)
    assert found.converged and holds(found, case.probability) and found.details["cov"] < 0.01
    assert found.calls == 40 and found.history["passed"][-2:].all()


def test_batch_ak_mcs_finds_a_moderate_quantile():
    case = benchmarks.four_branch(0.0)
    method = jaxrare.AKMCS(samples=50_000, batch=6, max_calls=80, tolerance=0.2)
    found = jaxrare.quantile(KEY, case.problem, case.probability, method=method)
    assert found.status == Status.CONVERGED and holds(found, 0.0)
    assert (np.diff(found.history["calls"]) <= 6).all() and jax.numpy.ptp(found.interval) < 0.3


def test_qeak_takes_a_mixture_and_the_users_q_ref():
    case = benchmarks.single_region()
    method = jaxrare.QeAKMCS(samples=20_000, max_calls=32, density="mixture", q_ref=case.sd)
    found = jaxrare.quantile(KEY, case.problem, case.probability, method=method)
    assert found.converged and holds(found, 0.0) and found.details["cov"] < 0.015
    assert found.details["q_ref"] == case.sd and "estimated" not in str(found)


def test_eak_finds_the_event_point_by_point_from_the_unfavourable_design():
    method = jaxrare.EAKMCS(samples=20_000, max_calls=32, batch=1, stop="basic", initial_tail=1e-2)
    found = jaxrare.probability(KEY, standard(plane), -4.5, method=method)
    assert found.design.y[:10].min() > -4.5 and found.iterations == found.calls - 9
    assert found.converged and holds(found, stats.norm.cdf(-4.5))


def test_eak_tunes_gamma_on_the_event_or_its_upper_bound_or_takes_the_default():
    """For a half-space at distance b in two inputs, the best gamma is close to b / sqrt(2)."""

    def tuned(distance, sd):
        def draw(key, density, size):
            u, log_weights = density.sample(key, size)
            return Candidates(None, key, u, log_weights, distance - u[:, 0], sd + 0 * u[:, 0], np.inf + u[:, 0], 0)

        iteration = SimpleNamespace(draw=draw, dimension=2, threshold=0.0)
        return jaxrare.EAKMCS(scale_samples=50_000).loop().population.scale(KEY, iteration)

    assert tuned(5.0, 1.0) == pytest.approx(5 / 2**0.5, abs=0.6)
    assert tuned(62.0, 20.0) == pytest.approx(2 / 2**0.5, abs=0.4)  # only the mean less 3 sd comes within reach
    assert tuned(62.0, 1.0) == 2.5


def test_importance_weights_draw_the_centroids_to_the_likely_part_of_the_limit_state():
    """Along a straight limit state the weighted points are normal, and two centroids are the means of its halves."""
    density = Isotropic(2, 3.0)
    u = density.sample(KEY, 10**5)[0]
    scores = jnp.abs(u[:, 0] - 4) / 0.1
    for kind, spread in ("misclassification", 3), ("importance", 1):
        found = margin_centroids(KEY, scores, lambda rows: u[rows], 2, 3.0, cluster_weighting(kind, density))
        assert np.ptp(found[:, 1]) / 2 == pytest.approx(spread * (2 / np.pi) ** 0.5, rel=0.12)
    assert np.exp(cluster_weighting("inverse-u-squared", density)(scores[:5], u[:5])) == pytest.approx(scores[:5] ** -2)
    with pytest.raises(ValueError, match="cluster_weights"):
        jaxrare.QeAKMCS(cluster_weights="U")


def test_the_expected_doubt_after_a_run_agrees_with_quadrature():
    for score, correlation in (0.0, 0.5), (1.3, -0.9), (-2.5, 0.99), (0.4, 0.1):

        def doubt(z, score=score, correlation=correlation):
            return stats.norm.pdf(z) * stats.norm.cdf(-abs(score + correlation * z) / (1 - correlation**2) ** 0.5)

        left = integrate.quad(doubt, -9, 9, points=[-score / correlation])[0] / stats.norm.cdf(-abs(score))
        assert 1 - share_of_doubt_removed(jnp.array(score), jnp.array(correlation)) == pytest.approx(left, abs=2e-3)


@pytest.mark.slow
def test_bayesian_subset_simulation_descends_to_all_four_branches():
    case = benchmarks.four_branch()
    found = jaxrare.probability(KEY, case.problem, case.threshold, method=jaxrare.BayesianSubsetSimulation())
    assert found.converged and holds(found, case.probability) and found.calls <= 80 and found.details["levels"] == 9
    assert abs(np.log(found.details["particle_estimate"] / case.probability)) < 4 * found.details["particle_cov"]


def test_a_larger_budget_goes_on_from_one_that_ran_out():
    case = benchmarks.four_branch()
    with pytest.warns(jaxrare.ConvergenceWarning, match="MAX_CALLS"):
        short = jaxrare.quantile(KEY, case.problem, case.probability, method=QEAK)
    found = jaxrare.quantile(KEY, case.problem, case.probability, method=DEFAULT, start=short)
    assert found.converged and holds(found, case.threshold) and found.calls > short.calls == 40
    np.testing.assert_allclose(found.design.y[:40], short.design.y, atol=1e-12)


def test_a_terminal_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    jaxrare.quantile(KEY, standard(plane), 1e-4, method=QEAK)
    assert "QeAKMCS: 10 of at most 40 calls" in capsys.readouterr().err
