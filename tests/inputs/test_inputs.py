import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from jaxrare import Conditional, inputs
from jaxrare.inputs import input_map

U = np.array([-9, -7.3, -4.01, -1.7, -0.2, 0.03, 0.9, 2.47, 5.5, 8.2, 9])


class Rayleigh3To25:
    def ppf(self, p):
        return stats.rayleigh(scale=8).ppf(self.low + p * (self.high - self.low))

    def isf(self, p):
        return stats.rayleigh(scale=8).ppf(self.high - p * (self.high - self.low))

    low, high = stats.rayleigh(scale=8).cdf([3, 25])


MARGINALS = [
    (dist.Normal(2, 3), stats.norm(2, 3)),
    (dist.LogNormal(1, 0.7), stats.lognorm(0.7, scale=np.e)),
    (dist.Uniform(0, 2), stats.uniform(0, 2)),
    (dist.LogUniform(0.1, 20.0), stats.loguniform(0.1, 20)),
    (dist.Exponential(3.0), stats.expon(scale=1 / 3)),
    (dist.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
    (dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
    (dist.Logistic(1.0, 2.0), stats.logistic(1, 2)),
    (dist.Pareto(2.0, 3.0), stats.pareto(3, scale=2)),
    *[(dist.Gamma(a, 2.0), stats.gamma(a, scale=0.5)) for a in (0.08, 0.5, 3.0, 5000.0)],
    *[(dist.Beta(a, b), stats.beta(a, b)) for a, b in ((2.0, 5.0), (0.3, 0.4), (300.0, 1.5))],
    *[(dist.StudentT(df, 1.0, 2.0), stats.t(df, 1, 2)) for df in (1.0, 4.0, 200.0)],
    (dist.TruncatedNormal(1.0, 2.0, low=0.5, high=4.0), stats.truncnorm(-0.25, 1.5, 1, 2)),
    (dist.TruncatedNormal(0.0, 1.0, low=6.0, high=8.0), stats.truncnorm(6, 8)),
    (dist.TruncatedNormal(1.0, 2.0, high=4.0), stats.truncnorm(-np.inf, 1.5, 1, 2)),
    *[(inputs.GEV(1, 2, xi), stats.genextreme(-xi, 1, 2)) for xi in (-0.2, 0.0, 0.3)],
    *[(inputs.Triangular(1, 1 + 3 * c, 4), stats.triang(c, 1, 3)) for c in (0.25, 1.0)],
    (inputs.TruncatedRayleigh(8, 3, 25), Rayleigh3To25()),
    (inputs.TruncatedRayleigh(2.0), stats.rayleigh(scale=2)),
]
each_marginal = pytest.mark.parametrize(("ours", "scipys"), MARGINALS, ids=lambda d: type(d).__name__[:14])


@each_marginal
def test_map_matches_scipy_in_both_tails_and_inverts(ours, scipys):
    transform = input_map([ours])
    x = np.asarray(transform.to_physical(U[:, None]))[:, 0]
    mass = stats.norm.sf(np.abs(U))
    expected = np.where(U > 0, scipys.isf(mass), scipys.ppf(mass))
    if getattr(getattr(scipys, "dist", None), "name", "") == "triang":  # its isf is ppf(1 - p)
        expected = np.where(U > 5, 5 - stats.triang(1 - scipys.args[0], 1, 3).ppf(mass), expected)
    np.testing.assert_allclose(x, expected, rtol=1e-9)
    # The round trip can be no better than the rounding of x allows.
    slope = np.asarray(jax.jvp(transform.to_physical, (U[:, None],), (np.ones((len(U), 1)),))[1])[:, 0]
    resolved = slope > 1e-7 * np.abs(x)
    assert np.isfinite(slope).all() and resolved.sum() >= 5
    np.testing.assert_allclose(transform.to_standard(x[:, None])[resolved, 0], U[resolved], atol=1e-7)


def test_a_bound_at_zero_keeps_relative_precision():
    x = input_map([dist.HalfNormal(2.0)]).to_physical(jnp.array([-9.0]))
    np.testing.assert_allclose(x, 2 * np.sqrt(2) * special.erfinv(stats.norm.sf(9)), rtol=1e-9)


@pytest.mark.parametrize(
    "make",
    [
        lambda a: dist.Gamma(a, 2.0),
        lambda a: dist.Beta(a, 3.0),
        lambda a: dist.StudentT(a, 0.0, 1.0),
        lambda a: dist.TruncatedNormal(a, a, low=1 / a),
        lambda a: inputs.GEV(0.0, 1.0, a - 2.5),
        lambda a: inputs.Triangular(0.0, a, 2 * a),
        lambda a: inputs.TruncatedRayleigh(a, 1 / a),
        lambda a: inputs.weibull(5.0, a),
        lambda a: dist.Laplace(0.0, a),
    ],
)
def test_parameter_gradients_match_finite_differences(make):
    values = jax.jit(lambda a: input_map([make(a)]).to_physical(np.array([[-6], [-0.4], [1.3], [4]])))
    numeric = (values(2.5 + 1e-5) - values(2.5 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jacrev(values)(2.5), numeric, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("make", [inputs.lognormal, inputs.gumbel, inputs.weibull, inputs.gamma])
def test_constructors_give_the_stated_mean_and_sd(make):
    for mean, sd in (10, 0.5), (2, 3):
        np.testing.assert_allclose([make(mean, sd).mean, make(mean, sd).variance], [mean, sd**2], rtol=1e-9)
    with pytest.raises(ValueError, match="sd must be positive"):
        make(1, -1)


def test_our_distributions_are_whole_numpyro_distributions():
    x = np.array([0.5, 1.5, 3.0, 12.0])
    pairs = (
        (inputs.GEV(1, 2, -0.2), stats.genextreme(0.2, 1, 2)),
        (inputs.Triangular(1, 2, 5), stats.triang(0.25, 1, 4)),
    )
    for ours, scipys in pairs:
        np.testing.assert_allclose(ours.log_prob(x), scipys.logpdf(x), rtol=1e-9)
        np.testing.assert_allclose(ours.cdf(x), scipys.cdf(x), rtol=1e-9)
        assert stats.kstest(ours.sample(jax.random.key(0), (2000,)), scipys.cdf).pvalue > 1e-3


def test_any_icdf_works_and_stays_finite():
    transform = input_map([dist.Laplace(1.0, 2.0)])
    x = transform.to_physical(np.array([[-5.0], [3.0], [30.0]]))
    np.testing.assert_allclose(x[:2, 0], stats.laplace(1, 2).ppf(stats.norm.cdf([-5, 3])), rtol=1e-8)
    np.testing.assert_allclose(transform.to_standard(x[:2])[:, 0], [-5, 3], atol=1e-7)
    assert np.isfinite(x[2, 0])


def test_nataf_matches_the_lognormal_closed_form_and_is_differentiable():
    def copula(rho):
        pair = input_map([dist.LogNormal(0, 1.0), dist.LogNormal(0, 0.5)], jnp.array([[1, rho], [rho, 1]]))
        return jnp.log(pair.to_physical(jnp.array([1.0, 0.0]))[1]) / 0.5

    def exact(rho):
        return jnp.log1p(rho * np.sqrt(np.expm1(1) * np.expm1(0.25))) / 0.5

    for rho in (-0.3, 0.0, 0.6):
        np.testing.assert_allclose(jax.value_and_grad(copula)(rho), jax.value_and_grad(exact)(rho), atol=1e-9)


def test_correlation_follows_the_users_order():
    target = np.array([[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]])
    transform = input_map({"z": dist.Uniform(0, 1), "a": dist.Gumbel(0, 1), "m": dist.Uniform(1, 3)}, target)
    u = jax.random.normal(jax.random.key(0), (200_000, 3))
    x = transform.to_physical(u)
    np.testing.assert_allclose(np.corrcoef(x.T), target, atol=4 / np.sqrt(len(u)))
    np.testing.assert_allclose(transform.to_standard(x[:50]), u[:50], atol=1e-9)


def test_nearly_perfect_correlation_of_normals():
    transform = input_map([dist.Normal(0, 1), dist.Normal(0, 1)], [[1, 0.9999], [0.9999, 1]])
    np.testing.assert_allclose(transform.to_physical(np.eye(2))[:, 1], [0.9999, np.sqrt(1 - 0.9999**2)], rtol=1e-8)


def test_conditional_inputs_follow_rosenblatt():
    transform = input_map({"h": dist.Weibull(2.0, 1.5), "a": Conditional(lambda x: dist.Gamma(1 + x["h"], 2.0))})
    u = np.array([[1.0, 8.0], [-2.0, -6.0]])
    h, a = np.asarray(transform.to_physical(u)).T
    np.testing.assert_allclose(h, stats.weibull_min(1.5, scale=2).ppf(stats.norm.cdf(u[:, 0])))
    laws = stats.gamma(1 + h[0], scale=0.5), stats.gamma(1 + h[1], scale=0.5)
    np.testing.assert_allclose(a, [laws[0].isf(stats.norm.sf(8)), laws[1].ppf(stats.norm.sf(6))], rtol=1e-9)
    np.testing.assert_allclose(transform.to_standard(np.c_[h, a]), u, atol=1e-8)


NORMAL, HALF = dist.Normal(0, 1), [[1, 0.5], [0.5, 1]]


@pytest.mark.parametrize(
    ("marginals", "correlation", "cause"),
    [
        ({"n": dist.Dirichlet(jnp.ones(3))}, None, "'n': the elements of Dirichlet depend"),
        ({"k": dist.Normal(0, jnp.array([1, -1]), validate_args=False)}, None, r"'k\[1\]' is invalid"),
        ({"a": 1.0, "b": inputs.normal(2, 0)}, None, "nothing is random"),
        ({"a": np.nan, "b": NORMAL}, None, "'a' is invalid. A constant must be finite"),
        ({"a": stats.gamma(-1)}, None, "'a': SciPy's gamma cannot be mapped.*invalid"),
        ({"a": inputs.truncated(dist.Uniform(0, 1), 2, 3)}, None, "'a' is invalid.*some of its probability"),
        ({"load": dist.Normal(0, -1, validate_args=False)}, None, "'load' is invalid.*scale positive"),
        ([dist.Uniform(2, 1, validate_args=False)], None, "low must be below high"),
        ([dist.VonMises(0.0, 1.0)], None, "VonMises has no usable icdf"),
        ([NORMAL] * 3, [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], "not positive definite"),
        ([NORMAL] * 2, [[1, 0.5], [0.4, 1]], "symmetric"),
        ([NORMAL] * 3, HALF, "3 by 3"),
        ([dist.LogNormal(0, 1), dist.LogNormal(0, 5)], HALF, "cannot reach a correlation of 0.5"),
        ([NORMAL, dist.StudentT(2.0)], HALF, "no finite variance"),
        ([NORMAL, Conditional(lambda x: dist.Normal(x[0], 1))], HALF, "is Conditional"),
    ],
)
def test_bad_inputs_are_refused_by_cause(marginals, correlation, cause):
    with pytest.raises(ValueError, match=cause):
        input_map(marginals, correlation)
