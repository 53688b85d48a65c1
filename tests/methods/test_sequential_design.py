import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import KEY, holds, plane, standard
from scipy import integrate, stats

import jaxrare
from jaxrare import benchmarks, inputs, learning, plots, sampling
from jaxrare.surrogate import BayesianKriging, Kriging

DATA = stats.weibull_min(4, loc=2, scale=3).rvs(3000, random_state=0)


def test_bayesian_prediction_follows_equations_8_to_11():
    x, new = np.random.default_rng(0).normal(size=(2, 14, 2))
    y = np.sin(2 * x[:, 0]) + np.abs(x[:, 1])
    fit = BayesianKriging(warmup=150, samples=150).fit(KEY, x, y)
    means, variances = [], []
    for lengths, powers in zip(fit._members.length_scales, fit._members._shape, strict=True):
        within, across = (np.exp(-np.sum(np.abs((a[:, None] - x) / lengths) ** powers, axis=2)) for a in (x, new))
        inverse = np.linalg.inv(within)
        trend = inverse.sum(axis=0) @ y / inverse.sum()
        share = 1 - np.sum(across @ inverse * across, axis=1) + (1 - across @ inverse.sum(axis=0)) ** 2 / inverse.sum()
        means.append(trend + across @ inverse @ (y - trend))
        variances.append((y - trend) @ inverse @ (y - trend) / 13 * share)
    expected = np.mean(means, axis=0), np.mean(variances, axis=0) + np.var(means, axis=0, ddof=1)
    np.testing.assert_allclose(fit.predict(new), [expected[0], expected[1] ** 0.5], rtol=1e-4)
    np.testing.assert_allclose(np.diag(fit.covariance(new)), expected[1], rtol=1e-4)
    assert fit.r_hat < 1.15 and fit._members._shape.min() > 1 and fit._members._shape.max() < 2


@pytest.mark.filterwarnings("ignore::jaxrare.ConvergenceWarning")
def test_another_method_takes_the_bayesian_surrogate_and_bad_mixing_shows():
    unmixed = BayesianKriging(draws=4, warmup=1, samples=4)
    method = jaxrare.AKMCS(surrogate=unmixed, samples=5000, max_calls=30, batch=4, tolerance=0.3, passes=1)
    found = jaxrare.probability(KEY, standard(plane), -1.0, method=method)
    assert found.status == jaxrare.Status.POOR_MIXING and found.details["r_hat"] > 1.3
    assert holds(found, stats.norm.cdf(-1))


def test_expected_improvement_is_its_integral():
    for mean in (-3.0, 0.9, 1.4):
        exact = integrate.quad(
            lambda y, mean=mean: (4 * 0.64 - (y - 1) ** 2) * stats.norm.pdf(y, mean, 0.8), -0.6, 2.6
        )[0]
        assert learning.contour_improvement(jnp.array(mean), jnp.array(0.8), 1.0, 2.0) == pytest.approx(exact, rel=1e-7)


def test_the_stratified_set_has_the_weights_of_equation_20():
    u, log_weights = sampling.Stratified(3).sample(KEY, 8 * 50)
    in_tail = np.asarray(u) < stats.norm.ppf(0.1)
    assert (np.unique(in_tail, axis=0, return_counts=True)[1] == 50).all()
    np.testing.assert_allclose(np.exp(log_weights) / 400, np.where(in_tail, 0.1, 0.9).prod(axis=1) / 50)


@pytest.mark.parametrize("parameters", [2, 3])
def test_the_weibull_tail_is_the_censored_maximum_likelihood_fit(parameters):
    ours, ordered = inputs.weibull_tail(DATA, parameters=parameters), np.sort(DATA)
    censored = stats.CensoredData(ordered[:300], right=np.full(2700, ordered[300]))
    theirs = stats.weibull_min.fit(censored, 4, scale=3, **({"floc": 0} if parameters == 2 else {"loc": 2}))
    np.testing.assert_allclose([ours.concentration, ours.loc, ours.scale], theirs, rtol=0.01)
    law, levels = stats.weibull_min(ours.concentration, ours.loc, ours.scale), np.array([1e-12, 0.05])
    np.testing.assert_allclose(ours.icdf(levels), law.ppf(levels / 0.1 * law.cdf(ordered[300])), rtol=1e-9)
    np.testing.assert_allclose(ours.cdf(ours.icdf(levels)), levels, rtol=1e-7)
    assert ours.icdf(0.5001) == ordered[1500]


def test_an_empirical_input_has_no_tail_beyond_its_data():
    transform = inputs.input_map([inputs.Empirical([3.0, 1.0, 2.0, 2.0])])
    assert transform.to_physical(np.array([[-9], [-0.5], [0.5], [0.7], [9]]))[:, 0].tolist() == [1, 2, 2, 3, 3]
    problem = jaxrare.Problem(lambda x: x[0], [inputs.Empirical(DATA)])
    with pytest.raises(ValueError, match="FORM needs smooth inputs"):
        jaxrare.probability(KEY, problem, 3.0, method=jaxrare.FORM())
    assert holds(
        jaxrare.probability(KEY, problem, 3.0, method=jaxrare.SubsetSimulation(samples=2000)), np.mean(DATA < 3)
    )


@pytest.mark.filterwarnings("ignore::jaxrare.ConvergenceWarning")  # ten runs by EI leave it unsettled
def test_the_floor_by_expected_improvement_on_a_stratified_set():
    case = benchmarks.floor()
    stiff, rigid = case.problem.model(jnp.full(8, 1e3)), 8000 / (8 * 48 * 1e3 * 1.5 * 7.25**3 / 12 / 192**3)
    assert stiff == pytest.approx(rigid, rel=1e-3)  # on very soft joists the deck moves as a rigid body
    options = {"criterion": "ei", "stratify": "lower", "samples": 12_800, "candidates": None, "max_calls": 30}
    method = jaxrare.SequentialDesign(surrogate=Kriging(coordinates="physical"), **options)
    found = jaxrare.probability(KEY, case.problem, case.threshold, method=method)
    assert holds(found, case.probability) and found.interval[1] < 5 * case.probability and found.calls == 30
    assert found.history["discrepancy_50"][-1] < found.history["discrepancy_50"][0] < 0
    assert len(plots.discrepancy(found).lines) == 7 * 11


def test_anova_finds_known_indices():
    def model(x):
        return x["a"] + 2 * x["b"] + x["a"] * x["c"]

    problem = jaxrare.Problem(model, {name: dist.Normal(0.0, 1.0) for name in "abc"}, tail="upper")
    method = jaxrare.SequentialDesign(
        surrogate=Kriging(coordinates="standard"), initial="random", initial_size=40, samples=1000
    )
    with pytest.warns(jaxrare.ConvergenceWarning):
        result = jaxrare.probability(KEY, problem, 50.0, method=method)
    found = jaxrare.anova(result)
    np.testing.assert_allclose(
        [*found.main.values(), *found.pairs.values()], np.array([1, 4, 0, 0, 1, 0]) / 6, atol=0.01
    )
    x, mean, sd = found.effects["b"]
    np.testing.assert_allclose(mean, 2 * x, atol=0.05)
    assert (sd < 0.1).all() and jax.numpy.array_equal(plots.main_effects(result)[1].lines[0].get_ydata(), mean)
