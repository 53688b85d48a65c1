"""A surrogate that cannot converge, and questions about three inputs that it fits badly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrare
from experiments.problems.tuning import standard_normals

_STEP = 0.01  # of the midpoint rule over the second and third inputs. The first is integrated exactly


class Plane(NamedTuple):
    coefficients: jax.Array
    sd: jax.Array

    def predict(self, x):
        return self.coefficients[0] + x @ self.coefficients[1:], jnp.full(len(x), self.sd)


@jax.jit
def _least_squares(x, y, mask):
    terms, y = jnp.column_stack([jnp.ones(len(x)), x]) * mask[:, None], jnp.where(mask, y, 0)
    coefficients = jnp.linalg.solve(terms.T @ terms, terms.T @ y)
    return Plane(coefficients, jnp.sqrt(jnp.sum((y - terms @ coefficients) ** 2) / mask.sum()))


class Linear:
    def fit(self, key, x, y, mask):
        return _least_squares(x, y, mask)


def wavy(x):
    return 3.5 - x[0] + 0.3 * jnp.sin(3 * x[1]) + 0.1 * jnp.abs(x[2])


def probability(t=0.0, where=lambda second, third: True):
    """That `wavy` is below t, within a region of the other two inputs."""
    second, third = np.meshgrid(*[np.arange(-7, 7, _STEP) + _STEP / 2] * 2, sparse=True)
    masses = stats.norm.pdf(second) * stats.norm.pdf(third) * _STEP**2 * where(second, third)
    return float(np.sum(masses * stats.norm.cdf(t - 3.5 - 0.3 * np.sin(3 * second) - 0.1 * np.abs(third))))


def of_probability():
    problem = jaxrare.Problem(wavy, standard_normals(3))
    return lambda key, method: jaxrare.probability(key, problem, 0.0, method=method), probability()


def of_quantile():
    """In the upper tail, so that a wrong sign would show."""
    problem, alpha = jaxrare.Problem(lambda x: 1 - wavy(x), standard_normals(3), tail="upper"), probability()
    return lambda key, method: jaxrare.quantile(key, problem, alpha, method=method), 1.0


def of_system():
    problem = jaxrare.Problem(lambda x: {"wavy": wavy(x), "third": x[2]}, standard_normals(3))
    event = jaxrare.any_of(jaxrare.below("wavy", 0.0), jaxrare.above("third", 3.7))
    truth = stats.norm.sf(3.7) + probability(where=lambda second, third: third < 3.7)
    return lambda key, method: jaxrare.probability(key, problem, event, method=method), truth


def with_failed_runs(on_failure):
    """The model fails to run where the third input is over a limit, which is far out unless such runs are safe."""
    limit = 1.0 if on_failure == "safe" else 3.7
    model = lambda x: jnp.where(x[2] > limit, jnp.nan, wavy(x))  # noqa: E731
    problem = jaxrare.Problem(model, standard_normals(3), on_failure=on_failure)
    truth = stats.norm.sf(limit) * (on_failure != "safe") + probability(where=lambda second, third: third < limit)
    return lambda key, method: jaxrare.probability(key, problem, 0.0, method=method), truth


QUESTIONS = {
    "probability": of_probability,
    "quantile": of_quantile,
    "system": of_system,
    "failed runs fail": lambda: with_failed_runs("failure"),
    "failed runs are safe": lambda: with_failed_runs("safe"),
}
"""Each gives a function of a key and a method, and the true answer."""


def method(max_calls=128, **parts):
    """Large batches and a small population, so that a study takes little time."""
    cheap = {
        "population": jaxrare.learning.MixturePopulation(size=4096, rounds=1, samples=4096),
        "acquisition": jaxrare.learning.MisclassificationReduction(batch=16),
        "initial_design": jaxrare.learning.LatinHypercube(size=16),
    }
    return jaxrare.ActiveLearning(surrogate=Linear(), max_calls=max_calls, **cheap | parts)
