"""The normal law cut to (low, high). Every other truncation goes through it."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm

from jaxrare._core.numerics import normal_from_tails, normal_limit, normal_tails
from jaxrare._core.shapes import Flag, Scalar
from jaxrare.inputs._hazard import cut_hazard_at, from_cut_hazard

_MILLS = 10395, -945, 105, -15, 3, -1, 1  # z times Mills' ratio, as a series in 1 / z^2
_SHORT, _CLOSE = 1e-3, 1e-4  # below these scaled lengths a difference loses digits, and a series takes its place


def to_physical(u: Scalar, *parameters: Scalar) -> Scalar:
    return lax.cond(_is_far(*parameters), _far, _near, u, *parameters)


def to_standard(x: Scalar, *parameters: Scalar) -> Scalar:
    return lax.cond(_is_far(*parameters), _from_far, _from_near, x, *parameters)


def _is_far(loc: Scalar, scale: Scalar, low: Scalar, high: Scalar) -> Flag:
    """Whether the normal masses within the bounds could underflow."""
    return jnp.maximum(low - loc, loc - high) > 2 / 3 * normal_limit() * scale


def _finite_bounds(loc: Scalar, scale: Scalar, low: Scalar, high: Scalar) -> tuple[Array, Array]:
    """Infinite bounds moved to where they cut off nothing, which keeps gradients finite."""
    reach = normal_limit() * scale
    return jnp.maximum(low, loc - reach), jnp.minimum(high, loc + reach)


def _normal_mass(start: Scalar, length: Scalar) -> Scalar:
    """The normal mass of (start, start + length), also when that is very short."""
    (below_a, above_a), (below_b, above_b) = normal_tails(start), normal_tails(start + length)
    middle = start + length / 2
    short = norm.pdf(middle) * length * (1 + (middle**2 - 1) * length**2 / 24)
    long = jnp.where(start > 0, above_a - above_b, below_b - below_a)
    return jnp.where(jnp.abs(length) * (1 + jnp.abs(start)) < _SHORT, short, long)


def _near(u: Scalar, loc: Scalar, scale: Scalar, low: Scalar, high: Scalar) -> Scalar:
    low, high = _finite_bounds(loc, scale, low, high)
    a, b = (low - loc) / scale, (high - loc) / scale
    below, above = normal_tails(u)
    tails = jnp.stack(normal_tails(a)) * above + jnp.stack(normal_tails(b)) * below
    # Next to a bound, a series gives the distance from it, which loc + scale * z would round away.
    edge = jnp.where(u > 0, -b, a)
    mass = jnp.where(u > 0, above, below) * _normal_mass(a, b - a)
    close = mass * (1 + jnp.abs(edge)) < _CLOSE * norm.pdf(edge)
    step = mass / jnp.where(close, norm.pdf(edge), 1)
    gap = scale * step * (1 + edge * step / 2 + (2 * edge**2 + 1) * step**2 / 6)
    return jnp.where(close, jnp.where(u > 0, high - gap, low + gap), loc + scale * normal_from_tails(*tails))


def _from_near(x: Scalar, loc: Scalar, scale: Scalar, low: Scalar, high: Scalar) -> Scalar:
    low, high = _finite_bounds(loc, scale, low, high)
    below = _normal_mass((low - loc) / scale, (x - low) / scale)
    above = _normal_mass((x - loc) / scale, (high - x) / scale)
    return normal_from_tails(below / (below + above), above / (below + above))


def _tail_hazard(start: Scalar, gap: Scalar) -> Scalar:
    """-log P(z > start + gap | z > start), for a start far out."""
    ends = [jnp.polyval(jnp.array(_MILLS, start.dtype), z**-2) for z in (start, start + gap)]
    return gap * (start + gap / 2) + jnp.log1p(gap / start) + jnp.log(ends[0] / ends[1])


def _seen_from_inner_bound(loc: Scalar, scale: Scalar, low: Scalar, high: Scalar) -> tuple[Array, ...]:
    """The side of the bounds, the inner one, its distance from loc and the distance to the outer one."""
    side, inner = jnp.where(low > loc, 1, -1), jnp.where(low > loc, low, high)
    return side, inner, side * (inner - loc) / scale, jnp.minimum(high - low, normal_limit() * scale) / scale


def _far(u: Scalar, loc: Scalar, scale: Scalar, low: Scalar, high: Scalar) -> Scalar:
    side, inner, start, width = _seen_from_inner_bound(loc, scale, low, high)
    hazard = cut_hazard_at(side * u, _tail_hazard(start, width))

    def newton(_: int, gap: Scalar) -> Scalar:
        return gap - (_tail_hazard(start, gap) - hazard) / (start + gap + 1 / (start + gap))

    gap = lax.fori_loop(0, 4, newton, 2 * hazard / (start + jnp.sqrt(start**2 + 2 * hazard)))
    return inner + side * scale * jnp.clip(gap, 0, width)


def _from_far(x: Scalar, loc: Scalar, scale: Scalar, low: Scalar, high: Scalar) -> Scalar:
    side, inner, start, width = _seen_from_inner_bound(loc, scale, low, high)
    gap = side * (x - inner) / scale
    return side * from_cut_hazard(_tail_hazard(start, gap), _tail_hazard(start + gap, width - gap))
