"""A law as a table: monotone cubics through knots (u, y, dy/du), where y is x mapped onto the whole real line."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare._core.numerics import is_single_precision, normal_limit
from jaxrare._core.shapes import Scalar


class Frame(NamedTuple):
    """y is the logit of x between two bounds, the log of its distance from one, and an arcsinh without any."""

    low: Any
    high: Any
    centre: Any
    width: Any
    reach: Any
    """The largest |u| up to which the table is accurate in both tails."""

    def _bounds(self, xp: Any) -> tuple[Any, ...]:
        has_low, has_high = xp.isfinite(self.low), xp.isfinite(self.high)
        return has_low, has_high, xp.where(has_low, self.low, 0), xp.where(has_high, self.high, 0)

    def x(self, y: Any, xp: Any = jnp) -> Any:
        has_low, has_high, low, high = self._bounds(xp)
        up, down = xp.exp(y), xp.exp(-y)
        between = xp.where(y > 0, high - (high - low) / (1 + up), low + (high - low) / (1 + down))
        unbounded = self.centre + self.width * xp.sinh(y)
        return xp.where(has_low, xp.where(has_high, between, low + up), xp.where(has_high, high - down, unbounded))

    def y(self, x: Any, xp: Any = jnp) -> Any:
        has_low, has_high, low, high = self._bounds(xp)
        bounded = xp.log(xp.where(has_low, x - low, 1)) - xp.log(xp.where(has_high, high - x, 1))
        return xp.where(has_low | has_high, bounded, xp.arcsinh((x - self.centre) / self.width))


def cubic(u: Any, left: Any, right: Any, xp: Any = jnp) -> Any:
    """Hermite's cubic between two knots. Slopes of at most three times the chord's keep it monotone."""
    width, rise = right[0] - left[0], right[1] - left[1]
    t = (u - left[0]) / xp.where(width > 0, width, 1)
    first, second = (xp.minimum(knot[2] * width, 3 * rise) - rise for knot in (left, right))
    return left[1] + t * (rise + (1 - t) * ((1 - t) * first - t * second))


def _cell(knots: Array, column: int, value: Scalar) -> tuple[Array, Array]:
    index = jnp.clip(jnp.searchsorted(knots[:, column], value, side="right") - 1, 0, len(knots) - 2)
    return knots[index], knots[index + 1]


def to_physical(u: Scalar, knots: Array, frame: Array) -> Scalar:
    u, largest = jnp.clip(u, -normal_limit(), normal_limit()), 40 if is_single_precision() else 350  # no overflow
    return Frame(*frame).x(jnp.clip(cubic(u, *_cell(knots, 0, u)), -largest, largest))


def to_standard(x: Scalar, knots: Array, frame: Array) -> Scalar:
    opened = Frame(*frame).y(x)
    y = jnp.clip(opened, knots[0, 1], knots[-1, 1])
    left, right = _cell(knots, 1, y)

    def newton(_: int, u: Scalar) -> Array:
        value, slope = jax.value_and_grad(cubic)(u, left, right)
        return u + (y - value) / jnp.where(slope > 0, slope, jnp.inf)

    chord = (right[0] - left[0]) / jnp.where(right[1] > left[1], right[1] - left[1], 1)
    u = lax.fori_loop(0, 3, newton, left[0] + (y - left[1]) * chord)
    return jnp.where(jnp.isfinite(opened), u, opened)
