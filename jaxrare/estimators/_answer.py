"""From a weighted sample to the answer of either question, and its interval."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrare._core.shapes import Count, Flag, Pair, Scalar, Values
from jaxrare.estimators._probability import Probability, probability
from jaxrare.estimators._quantile import quantile

FEWEST_HITS = 10  # with fewer points in the event, the estimate of the error is itself unreliable
_LARGEST_COV = 0.5  # beyond it, two standard errors exceed the estimate


class Answer(NamedTuple):
    """A threshold and the probability below it. One was asked, and the other is the estimate."""

    threshold: Scalar
    probability: Probability
    hits: Count

    def estimate(self, is_quantile: bool) -> Scalar:
        return self.threshold if is_quantile else self.probability.estimate

    def is_too_noisy(self, is_quantile: bool, largest_cov: float = _LARGEST_COV) -> Flag:
        # A quantile moves little for a large error in probability, and its interval shows how much.
        return (self.hits < FEWEST_HITS) | ((self.probability.cov > largest_cov) & (not is_quantile))


def read_answer(
    is_quantile: bool, level: Scalar, values: Values, log_weights: Values, moved: Callable[[Array], Array] = jnp.asarray
) -> Answer:
    threshold = moved(quantile(values, log_weights, level)) if is_quantile else level
    event = values <= threshold if is_quantile else values < threshold
    return Answer(threshold, probability(event, log_weights), event.sum())


def read_interval(
    is_quantile: bool,
    level: Scalar,
    answer: Answer,
    values_at: Callable[[Array], Array],
    shifts: Array,
    log_weights: Values,
    doubt: Pair,
    blocks: Array | int = 1,
) -> Pair:
    """The 95% interval: the model's uncertainty, then sampling error, then the doubt about failed runs.

    All pairs here are ordered as (less probability, more probability). ``values_at(shift)`` is the
    sample under each of the two ``shifts``, and ``doubt`` is mass that may leave or join the event.
    If the intervals of ``blocks`` such samples will be averaged, the sampling error is that of them all.
    """

    def pooled(found: Probability) -> Array:
        narrowed = found.estimate + (found.interval - found.estimate) / blocks**0.5
        return jnp.where(found.estimate > 0, narrowed, found.interval / blocks)

    outwards = jnp.array([-1, 1])
    if not is_quantile:
        both = lax.map(lambda shift: pooled(probability(values_at(shift) < level, log_weights)), shifts)
        return jnp.clip(jnp.diag(both) + outwards * doubt, 0, 1)
    factors = pooled(answer.probability)[::-1] / answer.probability.estimate
    # With one hit there is no spread to go by, so the interval is open on one side.
    alphas = level * jnp.where(answer.hits > 1, factors, jnp.array([4.0, 0.0])) - outwards * doubt
    bounds = lax.map(lambda side: quantile(values_at(side[0]), log_weights, side[1]), (shifts, alphas))
    return jnp.where(alphas <= 0, -jnp.inf, jnp.where(alphas >= 1, jnp.inf, bounds))[::-1]
