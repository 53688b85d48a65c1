import jax
import jax.numpy as jnp
import numpy as np
import openturns as ot
import pytest
from common import KEY, QEAK, holds, plane, standard
from scipy import stats

import jaxrare
from jaxrare import Status, benchmarks, plots
from jaxrare.methods._base import Task
from jaxrare.methods._survey import Survey
from jaxrare.surrogate._emulator import Prediction


def test_form_and_sorm_agree_with_openturns():
    model = ot.SymbolicFunction(["a", "b"], ["(a - 2)^2 / 2 - 1.5 * (b - 5)^3 - 3"])
    event = ot.ThresholdEvent(ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(2))), ot.Less(), 0.0)
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.0, 0.0])
    analysis = ot.SORM(solver, event)
    analysis.run()
    theirs = analysis.getResult()
    ours = jaxrare.probability(KEY, benchmarks.single_region().problem, 0.0, method=jaxrare.SORM()).details
    np.testing.assert_allclose(ours["reliability_index"], theirs.getHasoferReliabilityIndex(), rtol=1e-5)
    np.testing.assert_allclose(ours["design_point"], theirs.getPhysicalSpaceDesignPoint(), atol=2e-3)
    np.testing.assert_allclose(ours["importance_factors"], theirs.getImportanceFactors(), atol=1e-3)
    np.testing.assert_allclose(ours["breitung"], theirs.getEventProbabilityBreitung(), rtol=1e-3)
    np.testing.assert_allclose(ours["hohenbichler_rackwitz"], theirs.getEventProbabilityHohenbichler(), rtol=1e-3)


def test_the_safeguarded_search_reaches_the_tip_of_a_needle():
    found = jaxrare.probability(KEY, benchmarks.damped_oscillator().problem, 0.0, method=jaxrare.FORM())
    assert found.converged and found.estimate == pytest.approx(3.91e-6, rel=0.01)  # eAK-MCS, Table 10


@pytest.mark.parametrize(
    ("method", "case"),
    [
        (jaxrare.SubsetSimulation(samples=4000), benchmarks.four_branch()),
        (jaxrare.ImportanceSampling(samples=5000), benchmarks.four_branch()),
    ],
    ids=["subset", "mixture"],
)
def test_the_stated_error_is_the_spread_over_seeds(method, case):
    def run(key):
        found = jaxrare.probability(key, case.problem, case.threshold, method=method)
        return found.estimate / case.probability, found.details["cov"]

    ratios, covs = jaxrare.replicate(run, KEY, 32)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(32)
    assert abs(np.log(ratios.std() / np.sqrt(np.mean(covs**2)))) < 4 / np.sqrt(2 * 32)


def test_exceedance_reads_other_levels_from_the_same_runs():
    found = jaxrare.probability(KEY, standard(plane, tail="upper"), 5.0, method=jaxrare.SubsetSimulation(samples=2000))
    curve = jaxrare.exceedance(found, [1.0, 3.0, 5.0])
    assert curve.probability[2] == pytest.approx(float(found.estimate))
    assert (np.abs(curve.probability - stats.norm.sf(curve.threshold)) < np.ptp(curve.interval, axis=1)).all()
    threshold, alpha = plots.exceedance(found).lines[0].get_data()
    assert np.interp(3.0, threshold, np.log(alpha)) == pytest.approx(np.log(float(curve.probability[1])), abs=0.2)
    with pytest.raises(ValueError, match="nothing to read sensitivities"):
        jaxrare.sensitivities(found)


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
    task = Task("quantile", True, None, 0.1, 1.0, jnp.array(0))
    survey = Survey(task, 0.1, None, KEY, 0 * mean, Prediction(mean, 0.05 + 0 * mean, np.inf + mean))
    expected = estimate + np.linspace(-0.15, 0.15, 5)
    if spacing == "linear-alpha":
        expected = stats.norm.ppf(np.linspace(*stats.norm.cdf(expected[[0, -1]]), 5))
    expected[2] = estimate
    found = jaxrare.QeAKMCS(thresholds=5, spacing=spacing)._thresholds(KEY, survey, jnp.array(estimate))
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
