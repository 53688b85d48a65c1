import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import tinygp
from common import KEY, holds, plane, standard
from scipy import stats

import jaxrare
from experiments.problems import many_inputs
from jaxrare import benchmarks
from jaxrare.sampling._mixture_fit import fit_in_subspace
from jaxrare.surrogate._gradient_posterior import GradientPosterior, Observations
from jaxrare.surrogate._projection import projection_of

SLOPED = jaxrare.ActiveKriging(gradients=True, max_calls=64)


def test_the_posterior_is_that_of_tinygps_kernel_differentiated():
    rng, kernel = np.random.default_rng(0), tinygp.kernels.Matern52(distance=tinygp.kernels.L2Distance()).evaluate
    x, new, y, slopes = rng.normal(size=(5, 2)), rng.normal(size=(3, 2)), rng.normal(size=5), rng.normal(size=(5, 2))
    known = np.ones((5, 2), bool)
    known[3] = False
    seen = Observations(x, y, slopes, np.ones(5, bool), known, jnp.zeros(0), jnp.zeros(2))
    mean, sd = jax.jit(lambda: GradientPosterior.of(seen, jnp.ones(2)).predict(new))()
    variance = sd**2

    # Each observation as a difference of values, and ordinary kriging by its bordered system.
    step = 1e-3
    points = np.vstack([x, *(x[[0, 1, 2, 4]] + sign * step * axis for sign in (1, -1) for axis in np.eye(2)), new])
    prior = np.asarray(jax.vmap(jax.vmap(kernel, (None, 0)), (0, None))(points, points))
    rows = np.eye(len(points))
    taken = np.vstack([rows[:5], (rows[5:13] - rows[13:21]) / (2 * step)])
    ones = taken.sum(axis=1)
    system = np.block([[taken @ prior @ taken.T, ones[:, None]], [ones, 0]])
    right = np.vstack([taken @ prior[:, 21:], np.ones(3)])
    weights = np.linalg.solve(system, right)
    shares = 1 - np.sum(weights * right, axis=0)
    np.testing.assert_allclose(mean, np.append(y, slopes[[0, 1, 2, 4]].T) @ weights[:-1], rtol=0.02)
    np.testing.assert_allclose(variance / variance[0], shares / shares[0], rtol=0.02)


def test_the_projection_parts_a_sum_of_squares_from_a_ridge():
    rng = np.random.default_rng(0)
    x, ridge, bends = rng.normal(size=(16, 60)), rng.normal(size=60) / 8, rng.uniform(0.01, 0.03, 60)
    gradients = np.exp(x @ ridge / 2)[:, None] * ridge + bends * x
    found, _ = jax.jit(projection_of)(0, x, gradients, np.ones(16, bool))
    assert abs(found.basis[:, 0] @ ridge) > 0.999 * np.linalg.norm(ridge)
    assert np.corrcoef(found.coefficients[0], bends)[0, 1] > 0.99


def test_a_density_in_a_subspace_has_exact_weights():
    rng, normal = np.random.default_rng(0), np.ones(100) / 10
    points = rng.normal(size=(1000, 100))
    points += np.outer(stats.truncnorm.rvs(4, np.inf, size=1000, random_state=rng) - points @ normal, normal)
    u, log_weights = fit_in_subspace(KEY, points, np.ones(1000), np.tile(normal, (20, 1))).sample(KEY, 20_000)
    terms = np.exp(log_weights) * (u @ normal > 4)
    error = terms.std() / len(terms) ** 0.5
    assert abs(terms.mean() - stats.norm.sf(4)) < 4 * error < 0.1 * terms.mean()


@pytest.mark.parametrize(
    ("count", "gradients", "way_out"), [(301, False, r"gradients=True\) takes 2000"), (2001, True, "SubsetSimulation")]
)
def test_past_the_limit_the_refusal_names_the_way_out(count, gradients, way_out):
    problem = many_inputs.standard(lambda u: pytest.fail("the model was traced"), count)
    with pytest.raises(ValueError, match=f"not {count}.*{way_out}"):
        jaxrare.probability(KEY, problem, 0.0, method=jaxrare.ActiveKriging(gradients=gradients))


def test_gradients_need_continuous_inputs():
    with pytest.raises(ValueError, match="needs continuous inputs"):
        jaxrare.probability(KEY, jaxrare.Problem(plane, [dist.Normal(), dist.Poisson(3.0)]), 0.0, method=SLOPED)


@pytest.mark.slow
def test_gradients_save_runs_and_are_saved(tmp_path):
    case = benchmarks.four_branch()
    found = jaxrare.probability(KEY, case.problem, case.threshold, method=SLOPED)
    assert found.converged and holds(found, case.probability) and found.calls < 45
    jaxrare.save(found, tmp_path / "result.npz")
    x = np.random.default_rng(0).normal(size=(5, 2))
    np.testing.assert_array_equal(
        jaxrare.load(tmp_path / "result.npz").surrogate.predict(x), found.surrogate.predict(x)
    )


@pytest.mark.slow
def test_a_nan_gradient_loses_only_itself():
    problem = standard(lambda x: 4.5 - plane(x) + 0 * jnp.where(x[0] > x[1], jnp.sqrt(x[0] - x[1]), 0))
    found = jaxrare.probability(KEY, problem, 0.0, method=SLOPED)
    lost = np.isnan(found.surrogate._gradients[: int(found.calls), 0])
    assert found.converged and holds(found, stats.norm.sf(4.5)) and found.failed_calls == 0 < lost.mean() < 1


@pytest.mark.slow
def test_gradients_of_several_outputs():
    event = jaxrare.any_of(jaxrare.above("a", np.exp(2.0)), jaxrare.below("b", -4.2))
    found = jaxrare.probability(KEY, standard(lambda x: {"a": jnp.exp(x[0] / 2), "b": x[1]}), event, method=SLOPED)
    assert found.converged and holds(found, stats.norm.sf([4, 4.2]).sum())


@pytest.mark.slow
def test_a_hundred_inputs_from_a_few_dozen_runs():
    case = many_inputs.quadratic(100)
    found = jaxrare.probability(KEY, case.problem, case.threshold, method=SLOPED)
    assert found.converged and holds(found, case.tail_probability(case.threshold)) and found.calls <= 40
