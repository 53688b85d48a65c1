"""Whether the noise that a fit has found is noise.

The likelihood also calls a kink or a ripple noise, while the runs are too few to follow it, and the answer would then
be that of a model that does not exist. Replicates tell the two apart: two runs that lie very close together differ by
the noise, if there is any, and otherwise by next to nothing (as in Moré and Wild, 2011).
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare._core.numerics import as_float, as_int, ratio, squared_distances, sums, total

if TYPE_CHECKING:
    from jaxrare.surrogate._posterior import Posterior

REPLICATE_DISTANCE = 0.005
"""In standard space."""

MOST_REPLICATES = 3  # with so many pairs the two bounds below meet

REFUTED, UNTESTED, CONFIRMED = -1, 0, 1

# The replicates' sum of squares, in the variance that the noise would give them, for 1, 2 and 3 pairs. Below the first
# row, the 0.5% point of its chi-square, the noise is refuted. Above the second it is confirmed.
_BOUNDS = np.array([[4e-5, 0.01, 0.072], [0.09, 0.15, 0.072]])
_LEAST_FREEDOM = 1.0  # a fit that leaves fewer runs' worth of residuals still interpolates
_PLAIN_SHARE = 0.25  # of the runs, left as residuals


class Noise(NamedTuple):
    sd: Array
    """On the surrogate's scale."""
    is_untested: Array
    """Whether the fit rests on it, and no replicates have borne it out."""
    is_plain: Array
    """Whether it is the fit's main account of the runs."""
    is_found: Array

    @classmethod
    def none(cls) -> "Noise":
        return cls(as_float(0), *[jnp.array(False)] * 3)

    @classmethod
    def of(cls, posterior: "Posterior", verdict: Array) -> "Noise":
        assert posterior.noise is not None
        freedom = posterior.noise * jnp.sum(
            posterior._solve.whitener[:, : len(posterior.mask)] ** 2, where=posterior.mask
        )
        is_used, is_plain = freedom > _LEAST_FREEDOM, freedom > _PLAIN_SHARE * total(posterior.mask)
        sd = jnp.sqrt(posterior.noise * posterior.variance)
        return cls(sd, is_used & (verdict != CONFIRMED), is_plain, is_used & (verdict == CONFIRMED))


def replicates_of(u: Array, mask: Array) -> Array:
    """Whether each pair of runs are replicates, below the diagonal."""
    squares = squared_distances(u, u)
    return jnp.tril(mask[:, None] & mask & (jnp.abs(squares / REPLICATE_DISTANCE**2 - 1) < 0.1), -1)


def tested(verdict: Array, posterior: "Posterior", u: Array, step: Array) -> Array:
    """The verdict, with the replicates among the runs. Rounding to a ``step`` is noise that they would not show."""
    assert posterior.noise is not None
    replicates, residuals = replicates_of(u, posterior.mask), posterior.noise * posterior._solve.weights[: len(u)]
    pairs, spread = sums(replicates.ravel(), jnp.where(replicates, (residuals[:, None] - residuals) ** 2, 0).ravel())
    squares = ratio(spread, 2 * posterior.noise * posterior.variance)
    least, enough = as_float(_BOUNDS)[:, jnp.clip(as_int(pairs) - 1, 0, MOST_REPLICATES - 1)]
    shown = jnp.where(squares < least, REFUTED, jnp.where(squares > enough, CONFIRMED, UNTESTED))
    noise = Noise.of(posterior, verdict)
    shown = jnp.where(noise.sd < step, CONFIRMED, jnp.where(pairs > 0, shown, UNTESTED))
    return as_int(jnp.where((verdict == UNTESTED) & noise.is_untested, shown, verdict))
