"""Confidence intervals for a quantile of an importance sample: Pan, Ko and Byon, doi 10.1109/TR.2020.2980448."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from scipy import special

from jaxrare._core.shapes import Flag, Key, Pair, Scalar, Values

METHODS = "sectioning-batching", "batching", "sectioning", "theoretical", "bootstrap", "jackknife"
_SLACK = 1 + 1e-12  # a running sum that equals the level must not pass it by rounding


@partial(jax.jit, static_argnames=("method", "level", "batches", "resamples"))
def lower_quantile_interval(
    key: Key,
    values: Values,
    weights: Values,
    alpha: Scalar,
    ceiling: Scalar,
    *,
    method: str,
    level: float,
    batches: int,
    resamples: int = 100,
    bandwidth: float = 0.1,
) -> tuple[Scalar, Pair, Flag, Flag]:
    """The paper's section III, mirrored to the lower tail, in which its floor y_0 is a ``ceiling``.

    Returns:
        The estimate, the interval, whether the quantile lies beyond the ceiling, and whether the
        sample (or one of its batches) has too few points to reach the level.
    """
    size = len(values)
    values, weights = lax.sort((values, weights), num_keys=2)
    padded = jnp.minimum(jnp.append(values, jnp.inf), ceiling)

    def quantile(masses: Values, alpha: Scalar = alpha) -> tuple[Scalar, Flag]:
        """Eq. 7, and whether the level lies within what these masses resolve."""
        running = jnp.cumsum(masses)
        below = running <= alpha * _SLACK
        found = padded[below.sum()]
        return found, jnp.any(below & (running > 0)) & jnp.isfinite(found)

    overall, reached = quantile(weights / size)
    centre, z = overall, special.ndtri(0.5 + level / 2)
    if method == "theoretical":
        step = jnp.minimum(bandwidth / size**0.5, alpha / 2)
        slope = (quantile(weights / size, alpha + step)[0] - quantile(weights / size, alpha - step)[0]) / (2 * step)
        half_width = z * slope * jnp.std(jnp.where(values < overall, weights, 0), ddof=1) / size**0.5
    elif method == "bootstrap":

        def resampled(key: Key) -> Array:
            counts = jnp.zeros(size).at[jax.random.randint(key, (size,), 0, size)].add(1)
            return quantile(counts * weights / size)[0]

        shifts = lax.map(resampled, jax.random.split(key, resamples)) - overall
        bounds = overall - jnp.quantile(shifts, jnp.array([0.5 + level / 2, 0.5 - level / 2]))
        return overall, bounds, overall >= ceiling, ~reached
    elif method == "jackknife":
        # Leaving a point out lowers the running sum from that point on, so one search serves each.
        running, target = jnp.cumsum(weights), alpha * (size - 1) * _SLACK
        unaffected = jnp.searchsorted(running, target, side="right")
        rank = jnp.where(
            unaffected < jnp.arange(size),
            unaffected,
            jnp.searchsorted(running, target + weights, side="right"),
        )
        pseudo_values = overall + (size - 1) * (overall - padded[rank])
        centre, half_width = pseudo_values.mean(), z * pseudo_values.std(ddof=1) / size**0.5
    else:
        members = jax.random.permutation(key, size) % batches == jnp.arange(batches)[:, None]
        estimates, each_reached = lax.map(lambda member: quantile(member * weights / member.sum()), members)
        about = overall if method == "sectioning" else estimates.mean()
        error = jnp.sqrt(jnp.sum((estimates - about) ** 2) / (batches - 1) / batches)
        centre = estimates.mean() if method == "batching" else overall
        half_width, reached = special.stdtrit(batches - 1, 0.5 + level / 2) * error, reached & each_reached.all()
    return centre, centre + half_width * jnp.array([-1, 1]), overall >= ceiling, ~reached
