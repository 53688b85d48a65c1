"""Outputs that tell a side and not a size: a sentinel such as 9999 for a collapse, a clipped value, or a flag."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare._core.numerics import extremes
from jaxrare.surrogate._resolution import is_round

# How far beyond the other outputs a sentinel lies, in their range: one that runs share, and a lone round number.
_REPEATED_GAP, _LONE_GAP = 3.0, 100.0
_MOST_VALUES = 2  # of sentinels on each side


class Sentinels(NamedTuple):
    rows: Array
    """The runs that returned one."""
    value: Array
    """The one nearest to the other outputs, or NaN."""
    is_flag: Array
    y: Array
    """The outputs. Only one side can have sentinels, so those of the other are clipped."""


def sentinels_of(y: Array, mask: Array, threshold: Array) -> Sentinels:
    """An output that is clipped at the threshold, such as a damage of 0, is a sentinel however near the others lie.

    A surrogate through those runs would waver about the threshold, and put half of their region into the event.
    """
    low, high = extremes(y, mask)
    at_low, at_high = mask & (y == low), mask & (y == high)
    is_shared = (low < high) & (at_high.sum() > 1)
    is_clipped = is_shared & (high == threshold)
    is_flag = is_shared & (is_clipped | (at_low.sum() > 1)) & (at_low | at_high | ~mask).all()

    def without_sentinels(_: Array, rest: Array) -> Array:
        return rest & ~jax.vmap(_are_sentinels, (0, None))(jnp.stack([y, -y]), rest).any(axis=0)

    rest = lax.fori_loop(0, _MOST_VALUES, without_sentinels, mask & ~(at_high & is_clipped & ~is_flag))
    low, high = extremes(y, rest)
    below, above = jnp.where(is_flag, at_low, mask & (y < low)), mask & (y > high)
    value = jnp.where(below.any(), extremes(y, below)[1], jnp.where(above.any(), extremes(y, above)[0], jnp.nan))
    return Sentinels(jnp.where(below.any(), below, above), value, is_flag, jnp.where(rest, y, jnp.clip(y, low, high)))


def _are_sentinels(y: Array, mask: Array) -> Array:
    """The runs of the least output, if that is one."""
    least, most = extremes(y, mask)
    lowest, highest = mask & (y == least), mask & (y == most)
    # The other end may be a sentinel too, and then says nothing about the range.
    low, high = extremes(y, mask & ~lowest & ~(highest & (is_round(most) | (highest.sum() > 1))))
    gap = (low - least) / jnp.where(high > low, high - low, jnp.inf)
    return lowest & jnp.where(lowest.sum() > 1, gap > _REPEATED_GAP, is_round(least) & (gap > _LONE_GAP))
