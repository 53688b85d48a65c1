"""Derivatives of what is read from a finished result, and of a sample's quantile."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import DEFAULT, KEY, normals
from scipy import stats

import jaxrare
from jaxrare import above, estimators, exceedance

SAMPLING = jaxrare.MonteCarlo(samples=100_000)
METHODS = [SAMPLING, pytest.param(DEFAULT, marks=pytest.mark.slow)]


def study(mean, shift, method=SAMPLING):
    laws = [dist.Normal(mean, 1.0), dist.Normal(0.0, 1.0)]
    problem = jaxrare.Problem(lambda x, p: 0.6 * x[0] + 0.8 * x[1] + p, laws, params=shift, tail="upper")
    return jaxrare.probability(KEY, problem, 2.5, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_a_curve_moves_with_the_laws_the_params_and_its_own_level(method):
    def figures(at):
        result = study(*at[:2], method)
        return jnp.stack([exceedance(result, at[2]).probability, exceedance(result, alpha=at[3]).threshold])

    slopes, density = jax.jit(jax.jacrev(figures))(jnp.array([0, 0, 2, stats.norm.sf(2)])), stats.norm.pdf(2)
    np.testing.assert_allclose(slopes, [[0.6 * density, density, -density, 0], [0.6, 1, 0, -1 / density]], rtol=0.07)


def test_a_result_that_has_left_its_model_behind_refuses_a_derivative_that_needs_it():
    with pytest.raises(NotImplementedError, match="in one function"):
        jax.eval_shape(jax.grad(lambda shift: exceedance(jax.jit(study)(0.0, shift), 2.0).probability), 0.0)


@pytest.mark.slow
def test_other_outputs_and_events_have_derivatives():
    def system(shift):
        problem = jaxrare.Problem(lambda x: {"a": x[0] + shift, "b": 3 * x[1] - 2 * shift}, normals())
        return jaxrare.probability(KEY, problem, above("a", 2.5) | above("b", 7.5), method=SAMPLING)

    def either(result, limit):
        return exceedance(result, above("a", limit) | above("b", 6.0)).probability

    def figures(shift):
        result = system(shift)
        return jnp.stack([either(result, 2.0), exceedance(result, alpha=0.02, output="b").threshold])

    slope = stats.norm.pdf(2) * stats.norm.cdf(2)
    assert jax.grad(either, 1)(system(0.0), 2.0) == pytest.approx(-slope, rel=0.08)
    np.testing.assert_allclose(jax.jacfwd(figures)(0.0), [slope / 3, -2], rtol=0.2)


def test_a_samples_quantile_has_the_slopes_of_the_true_one():
    """Of scale * a + b, with a and b normal, and weights that move the mean of b."""

    def quantile(at, a, b):
        return estimators.quantile(at[0] * a + b, at[1] * b - at[1] ** 2 / 2, at[2])

    slopes, z = jax.jit(jax.grad(quantile)), stats.norm.ppf(0.01)
    for sample in np.random.default_rng(0).normal(size=(4, 2, 200_000)):
        expected = [z / 2**0.5, 1, 2**0.5 / stats.norm.pdf(z)]
        np.testing.assert_allclose(slopes(jnp.array([1, 0, 0.01]), *sample), expected, rtol=0.08)
