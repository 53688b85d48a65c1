"""A small weighted set that stands for all the points whose side of the threshold is in doubt."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxrare._core.compilation import compiled, compiled_with
from jaxrare._core.control import branch
from jaxrare._core.numerics import COARSE, as_float, ratio, resample
from jaxrare.learning._candidates import PLAUSIBLE_SIGMAS, Candidates
from jaxrare.surrogate._belief import Belief, predicted
from jaxrare.surrogate._posterior import padded

MARGIN_SIZE = 384  # points. Their covariance matrix is updated for each run of a batch
MARGIN_SIGMAS = PLAUSIBLE_SIGMAS + 0.5  # beyond this hardly one path in all changes a point's side

_RANK = 96  # of the correlations that paths follow. What is left of each point's variance is its own
_PATHS = 512  # a dozen lie beyond each end of the central 95%
_LEAST_VARIANCE = 1e-4  # of a point's first. What runs leave below this is rounding
_EXHAUSTED = 1e-3  # likewise: a point with less has nothing left to teach


def margin_of(key: Array, candidates: Candidates, threshold: Array, belief: Belief) -> "Margin":
    members, points, masses, scores, sd = _members(key, candidates, threshold)
    return Margin(members, points, masses, scores, *errors_at(belief, points, sd))


@compiled
def _members(key: Array, candidates: Candidates, threshold: Array) -> tuple[Array, ...]:
    scores = candidates.scores(threshold)
    indices, masses = draw_margin(key, scores, candidates.log_weights, MARGIN_SIZE, MARGIN_SIGMAS)
    return indices, candidates.points(indices), masses, scores[indices], candidates.sd[indices]


@compiled
def errors_at(belief: Belief, points: Array, sd: Array) -> tuple[Array, Array]:
    """The correlations of the errors, and the variance of a run's noise over that of the error."""
    # Across an edge the sd depends on the level, and a quantile's has moved since the population was drawn.
    sd = branch(belief.has_edge, lambda: predicted(padded(belief, COARSE), points).sd, lambda: sd)
    covariance, noise = belief.joint(points)
    return covariance / jnp.outer(sd, sd), noise / sd**2


def believe(covariance: Array, point: Array, variance: Array) -> Array:
    """The covariance once this point has been run."""
    return covariance - jnp.outer(covariance[point], covariance[point]) / variance


def draw_margin(key: Array, scores: Array, log_weights: Array, count: int, sigmas: float) -> tuple[Array, Array]:
    """Indices into a weighted population, and the probability mass that each drawn point stands for.

    Points with a signed U ``score`` within ``sigmas`` are drawn by weight, in equal numbers from three
    bands of |U|. Otherwise the bulk, which has vast mass and a slight doubt, would crowd out the limit
    state. If there is no such point, the least certain ones are drawn, with no mass.
    """
    distance = jnp.minimum(jnp.abs(scores), 1e4)
    inside = distance < sigmas
    bands = inside & (jnp.minimum(distance, 2).astype(jnp.int32) == jnp.arange(3)[:, None])
    odds = bands * jnp.exp(log_weights - distance**2 / 4)
    odds = ratio(odds, odds.sum(axis=1, keepdims=True)).sum(axis=0)
    odds = jnp.where(odds.sum() > 0, odds / odds.sum(), jax.nn.softmax(-distance))
    indices = resample(key, odds, count)
    return indices, inside[indices] * jnp.exp(log_weights[indices]) / (odds[indices] * count * len(scores))


class Margin(NamedTuple):
    members: Array
    """Indices into the candidates, which may repeat."""
    points: Array
    masses: Array
    scores: Array
    correlation: Array
    """Of the surrogate's errors at the points. Its diagonal falls short of 1 where rounding limits the surrogate."""
    noise: Array
    """The variance of a run's noise at each point, over that of the surrogate's error."""

    @compiled
    def probability_range(self, key: Array) -> Array:
        """The central 95% of the change in probability, over paths drawn from the surrogate."""
        inside = self.scores + error_paths(key, self.correlation) < 0
        changes = jnp.sort((as_float(inside) - (self.scores < 0)) @ self.masses)
        tail = int(0.025 * _PATHS)
        return jnp.stack([jnp.minimum(changes[tail], 0), jnp.maximum(changes[-1 - tail], 0)])

    @compiled_with(static="rows")
    def most_informative(self, rows: int, count: Array) -> tuple[Array, Array]:
        """``count`` points, picked in turn by the misclassified mass that each should remove, and their gains."""
        doubt = ndtr(-jnp.abs(self.scores)) * self.masses
        doubt = jnp.where(doubt.sum() > 0, doubt / doubt.sum(), 1)

        def pick(row: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            covariance, picked, gains = state
            variance = jnp.maximum(jnp.diag(covariance), _LEAST_VARIANCE)
            after = jnp.sqrt(jnp.maximum(variance - covariance**2 / (variance + self.noise)[:, None], 0))
            is_new = ~jnp.any((self.members[:, None] == self.members[picked]) & (jnp.arange(rows) < row), axis=1)
            gain = jnp.where(is_new & (jnp.diag(covariance) > _EXHAUSTED), (jnp.sqrt(variance) - after) @ doubt, 0)
            best = jnp.argmax(gain)
            covariance = believe(covariance, best, variance[best] + self.noise[best])
            return covariance, picked.at[row].set(best), gains.at[row].set(gain[best])

        start = self.correlation, jnp.zeros(rows, jnp.result_type(int)), jnp.zeros(rows)
        _, picked, gains = lax.fori_loop(0, count, pick, start)
        return self.points[picked], gains


def error_paths(key: Array, correlation: Array) -> Array:
    """Joint draws of the standardised errors, a row each, in opposite pairs."""
    factor, rest = _pivoted_cholesky(correlation, min(_RANK, len(correlation)))
    # What rounding hides may be a bias common to all points, so it must not average out.
    common = jnp.sqrt(jnp.maximum(1 - jnp.diag(correlation), 0))
    noise = as_float(jax.random.normal(key, (_PATHS // 2, len(factor) + 1 + len(rest)), jnp.float32))
    shared, own = noise[:, : len(factor) + 1], noise[:, len(factor) + 1 :]
    errors = shared @ jnp.vstack([factor, common]) + own * jnp.sqrt(rest)
    return jnp.concatenate([errors, -errors])


def _pivoted_cholesky(matrix: Array, rank: int) -> tuple[Array, Array]:
    """Rows F with F'F close to the matrix, and the diagonal that is left. Rounding cannot make it fail."""

    def add_row(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, rest = state
        pivot = jnp.argmax(rest)
        column = (matrix[pivot] - factor[:, pivot] @ factor) / jnp.sqrt(jnp.maximum(rest[pivot], 1e-6))
        column = jnp.clip(column, -jnp.sqrt(rest), jnp.sqrt(rest))
        return factor.at[row].set(column), jnp.maximum(rest - column**2, 0)

    return lax.fori_loop(0, rank, add_row, (jnp.zeros((rank, len(matrix))), jnp.maximum(jnp.diag(matrix), 0)))
