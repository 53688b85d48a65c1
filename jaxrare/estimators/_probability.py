"""The importance-sampling estimate of a probability."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxrare._core.numerics import Z95, as_float, ratio
from jaxrare._core.shapes import Count, Flag, Mask, Pair, Scalar, Values

_MOST_CONCENTRATION = 0.9  # keeps the error finite when one family holds the whole event


class Probability(NamedTuple):
    estimate: Scalar
    cov: Scalar
    """The coefficient of variation: standard error over estimate. Infinite if the estimate is 0."""
    interval: Pair
    """95%. A score interval, which stays positive and holds with few points in the event."""


@jax.jit
def probability(event: Mask, log_weights: Values) -> Probability:
    """The mean of 1{event} * weight, with its coefficient of variation.

    An event likelier than 1/2 is estimated through its complement, so a certain one is exactly 1.

    Args:
        event: (n,) booleans.
        log_weights: (n,) log likelihood ratios, 0 for plain Monte Carlo.

    >>> float(probability(jnp.arange(8) < 2, jnp.zeros(8)).estimate)
    0.25
    """
    chex.assert_equal_shape([event, log_weights])
    size, weights = len(event), jnp.exp(log_weights)
    inside, outside = jnp.where(event, weights, 0).mean(), jnp.where(event, 0, weights).mean()
    likely = (inside > outside) & (outside < 0.5)
    mass = jnp.where(likely, outside, inside)
    # Squared relative to the mass, so that tiny weights do not underflow in float32.
    second_moment = jnp.mean(jnp.where(event != likely, weights * ratio(mass > 0, mass), 0) ** 2)
    return _with_interval(mass, second_moment, likely, size)


def counted_probability(hits: Count, size: int) -> Probability:
    """`probability` for plain Monte Carlo, from the number of its ``size`` runs that were in the event."""
    rarer = as_float(jnp.minimum(hits, size - hits))
    return _with_interval(rarer / size, ratio(rarer > 0, rarer / size), hits > size / 2, size)


def _with_interval(mass: Scalar, second_moment: Scalar, likely: Flag, size: int) -> Probability:
    """From the mass of the event, or if that is ``likely`` of its complement, and its relative second moment."""
    cov = jnp.sqrt(jnp.maximum(second_moment - 1, 0) / max(size - 1, 1))
    factors = jnp.exp(2 * jnp.arcsinh(Z95 * cov / 2) * jnp.array([-1, 1]))
    bounds = jnp.minimum(jnp.where(mass > 0, mass * factors, jnp.array([0, Z95**2 / size])), 1)
    estimate = jnp.minimum(jnp.where(likely, 1 - mass, mass), 1)
    cov = jnp.where(estimate == 0, jnp.inf, cov * mass / estimate)
    return Probability(estimate, cov, jnp.where(likely, 1 - bounds[::-1], bounds))


def clustered_probability(event: Mask, log_weights: Values, families: Array) -> Probability:
    """`probability` for points in independent families, numbered from 0, that carry equal mass at the start.

    In subset simulation a family is all that descends from one first-level point (Chan and Lai,
    2013). So the error counts the correlation within chains, between them, and between levels.
    """
    weights = jnp.exp(log_weights)
    inside = jnp.where(event, weights, 0)
    estimate = inside.sum() / weights.sum()
    shares = jnp.zeros_like(weights).at[families].add(ratio(inside, inside.sum()))
    concentration = jnp.minimum(shares @ shares, _MOST_CONCENTRATION)
    cov = jnp.sqrt(jnp.maximum(concentration - 1 / (families.max() + 1), 0) / (1 - concentration))
    cov = jnp.where(estimate < 1, cov, 0)
    # Few families make the error itself uncertain: the first term of Student's t over the normal.
    half_width = Z95 * (1 + 1.2 * concentration / (1 - concentration)) * jnp.sqrt(jnp.log1p(cov**2))
    unseen = jnp.array([0, Z95**2 * jnp.min(weights, where=weights > 0, initial=jnp.inf) / weights.sum()])
    bounds = jnp.minimum(estimate * jnp.exp(half_width * jnp.array([-1, 1])), 1)
    bounds = jnp.where(estimate == 0, unseen, jnp.where(estimate == 1, 1 - unseen[::-1], bounds))
    return Probability(estimate, jnp.where(estimate == 0, jnp.inf, cov), bounds)
