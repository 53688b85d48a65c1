"""SciPy's laws, shifted and truncated ones, those stated by their moments, and discrete ones."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from common import DEFAULT, KEY, holds
from numpyro.distributions.transforms import AffineTransform
from scipy import special, stats

import jaxrare
from jaxrare import inputs
from jaxrare.inputs import input_map, truncated

U = np.array([-8, -6, -3.3, -0.4, 0.1, 1.9, 5.2, 8])


def quantiles(law, u=U):
    return np.where(u > 0, law.isf(stats.norm.sf(u)), law.ppf(stats.norm.cdf(u)))


def mapped(law, u=U):
    return np.asarray(input_map([law]).to_physical(u[:, None]))[:, 0]


@pytest.mark.parametrize(
    "law",
    [
        stats.weibull_min(2.2, 200, 50),
        stats.gumbel_l(300, 20),
        stats.invweibull(4, scale=3),
        stats.johnsonsu(0.5, 1.3),
        stats.genpareto(0.2),
        stats.invgamma(3),
        stats.laplace(1, 2),
        stats.cauchy(),
        stats.beta(0.5, 3, 0, 15),
    ],
    ids=lambda law: law.dist.name,
)
def test_a_scipy_law_is_right_in_both_tails(law):
    x = mapped(law)  # SciPy's masses are right where some of its quantiles are not
    np.testing.assert_allclose(np.where(U > 0, law.sf(x), law.cdf(x)), stats.norm.sf(np.abs(U)), rtol=1e-6)


def test_a_scipy_law_reaches_beyond_its_own_quantile_function():
    class OnlyDensity(stats.rv_continuous):
        def _pdf(self, x):
            return x * np.exp(-x)

    np.testing.assert_allclose(mapped(OnlyDensity(a=0)()), quantiles(stats.gamma(2)), rtol=1e-6)


def test_a_scipy_law_goes_through_jit_vmap_and_grad():
    law = stats.johnsonsu(0.5, 1.3)

    def exceeds(limit):
        problem = jaxrare.Problem(lambda x: x[0], [law], tail="upper")
        return jaxrare.probability(KEY, problem, limit, method=jaxrare.FORM()).estimate

    limits = law.isf([1e-4, 1e-9])
    found = jax.jit(jax.vmap(jax.value_and_grad(exceeds)))(limits)
    np.testing.assert_allclose(found, [law.sf(limits), -law.pdf(limits)], rtol=1e-3)


def test_shifted_and_scaled_laws():
    flipped = dist.TransformedDistribution(dist.Exponential(2.0), [AffineTransform(1.0, 3.0), AffineTransform(0, -2.0)])
    np.testing.assert_allclose(mapped(flipped), -2 * quantiles(stats.expon(1, 1.5), -U), rtol=1e-9)
    weibull = dist.TransformedDistribution(dist.Weibull(50.0, 2.2), AffineTransform(200.0, 1.0))
    np.testing.assert_allclose(mapped(weibull), quantiles(stats.weibull_min(2.2, 200, 50)), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "options", "family"),
    [
        (inputs.gumbel_min, {}, lambda: stats.gumbel_l(26 + np.euler_gamma * 2 * 6**0.5 / np.pi, 2 * 6**0.5 / np.pi)),
        (inputs.beta, {"low": 20, "high": 35}, lambda: stats.beta(5, 7.5, 20, 15)),
        (inputs.gamma, {"loc": 20}, lambda: stats.gamma(9, 20, 2 / 3)),
        (inputs.exponential, {}, lambda: stats.expon(24, 2)),
        (inputs.student_t, {"df": 8}, lambda: stats.t(8, 26, 3**0.5)),
        (inputs.weibull, {"loc": 20}, None),
        (inputs.lognormal, {"loc": 20}, None),
        *[(make, {}, None) for make in (inputs.frechet, inputs.uniform, inputs.logistic, inputs.pareto)],
    ],
)
def test_laws_by_their_mean_and_cov(make, options, family):
    u, law = np.linspace(-10, 10, 401), make(26, cov=2 / 26, **options)
    x, weights = mapped(law, u), special.softmax(-(u**2) / 2)
    np.testing.assert_allclose([weights @ x, weights @ (x - 26) ** 2], [26, 4], rtol=1e-6)
    if family:
        np.testing.assert_allclose(x[40:-40], quantiles(family(), u[40:-40]), rtol=1e-8)


def test_cov_takes_a_negative_mean_and_0_is_a_constant():
    transform = input_map([inputs.normal(-200, cov=0.1), inputs.lognormal(5, 0), 9.81])
    assert transform.dimension == 1 and transform.to_physical(np.ones(1)).tolist() == pytest.approx([-180, 5, 9.81])
    with pytest.raises(ValueError, match="not be 0"):
        inputs.normal(0, cov=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ours", "base", "low", "high"),
    [
        (dist.Gumbel(900, 400), stats.gumbel_r(900, 400), 0, 4000),
        (dist.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e), 1, 9),
        (stats.invgamma(3), stats.invgamma(3), 50, np.inf),
    ],
    ids=["gumbel", "lognormal", "scipy"],
)
def test_a_truncated_law_has_the_bases_masses(ours, base, low, high):
    u = U.clip(-5, 5 if np.isfinite(high) else 8)  # further out, the differences of the reference are rounded away
    x, mass = mapped(truncated(ours, low, high), u), base.sf(low) - base.sf(high)
    beyond = np.where(u > 0, base.sf(x) - base.sf(high), base.cdf(x) - base.cdf(low)) / mass
    # Next to a cut, the mass goes by the slope of a SciPy law's table, which is less precise than its values.
    np.testing.assert_allclose(beyond, stats.norm.sf(np.abs(u)), rtol=1e-3 if hasattr(ours, "dist") else 1e-6)


def test_a_cut_far_out_in_a_tail():
    expected = quantiles(stats.truncnorm(-58, -55, 60, 1), U[1:])
    np.testing.assert_allclose(mapped(truncated(dist.Normal(60, 1), 2, 5), U[1:]), expected, rtol=1e-9)


@pytest.mark.slow
def test_gradients_in_a_shift_and_in_the_bounds_of_a_cut():
    def values(a):
        laws = [truncated(inputs.gumbel_min(a, 2.0), 1 / a, 2 * a), inputs.frechet(5.0, a, loc=a / 2)]
        return input_map(laws).to_physical(np.c_[U[1:-1], U[1:-1]])

    values = jax.jit(jax.value_and_grad(lambda a, values=values: values(a).sum()))
    np.testing.assert_allclose(values(2.5)[1], (values(2.5 + 1e-5)[0] - values(2.5 - 1e-5)[0]) / 2e-5, rtol=1e-6)


@pytest.mark.slow
def test_truncated_laws_agree_with_openturns():
    ot = pytest.importorskip("openturns")
    pairs = [
        (truncated(inputs.gumbel(900, 400), 0, 4000), ot.GumbelMuSigma(900, 400), 0, 4000),
        (truncated(inputs.lognormal(4, 2), 1, 9), ot.LogNormalMuSigma(4, 2), 1, 9),
        (truncated(inputs.weibull(260, 20, loc=200), 210, 400), ot.WeibullMinMuSigma(260, 20, 200), 210, 400),
    ]
    for ours, theirs, low, high in pairs:
        law = ot.TruncatedDistribution(theirs.getDistribution(), ot.Interval(low, high))
        expected = [law.computeQuantile(p)[0] for p in stats.norm.cdf(U[1:-1])]
        np.testing.assert_allclose(mapped(ours, U[1:-1]), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_discrete_laws_take_each_value_with_its_mass():
    u = U.clip(-7, 7)
    np.testing.assert_array_equal(mapped(dist.Poisson(3.0), u), quantiles(stats.poisson(3), u))
    np.testing.assert_array_equal(mapped(stats.nbinom(4, 0.3), u), quantiles(stats.nbinom(4, 0.3), u))
    np.testing.assert_array_equal(mapped(dist.Bernoulli(1e-9), stats.norm.isf([1.001e-9, 0.999e-9])), [0, 1])
    grades = inputs.categorical([355, 235, 275], [0.5, 0.2, 0.3])
    np.testing.assert_array_equal(mapped(grades, stats.norm.ppf([0.19, 0.21, 0.49, 0.51])), [235, 275, 275, 355])


@pytest.mark.slow
def test_the_default_method_takes_discrete_inputs_and_runs_no_point_twice():
    counts = np.arange(100)
    problem = jaxrare.Problem(lambda x: 1.37 * x[0] + x[1], [dist.Poisson(3.0), dist.Poisson(5.0)], tail="upper")
    truth = stats.poisson(3).pmf(counts) @ (1.37 * counts[:, None] + counts > 28.1) @ stats.poisson(5).pmf(counts)
    result = jaxrare.probability(KEY, problem, 28.1, method=DEFAULT)
    assert result.converged and holds(result, truth) and len(np.unique(result.design.x, axis=0)) == result.calls
