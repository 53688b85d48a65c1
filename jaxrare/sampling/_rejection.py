"""Exact draws from the standard normal density times a given function, with their weights."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jaxrare._core.numerics import as_float
from jaxrare._core.shapes import Flag, Key, Points, Scalar, Values
from jaxrare.sampling._densities import Isotropic

_SCALES = 1.0, 1.15, 1.3, 1.5, 1.75, 2.0, 2.5  # of the proposals that are compared. A wider one suits a rarer event
_PROPOSALS, _MAX_ROUNDS = 4096, 20_000  # the fewest in a round, and an end for a tilt that accepts next to none
_PARTS = 8  # of the rule. The scatter among them gives the normaliser's error


@cache
def sobol_normals(count: int, dimension: int) -> np.ndarray:
    """Fixed scrambled Sobol points as standard normals. ``count`` is a power of 2."""
    return scipy.special.ndtri(scipy.stats.qmc.Sobol(dimension, seed=0).random(count) + 2.0**-31)


class Quadrature(NamedTuple):
    """A rule for means under the standard normal, with points far into the tails."""

    u: Points
    weights: Values

    @classmethod
    def of(cls, dimension: int) -> "Quadrature":
        wide = Isotropic(dimension, min(2.0, 1 + 3 / dimension))
        u = wide.scale * as_float(sobol_normals(2 ** min(11 + 2 * dimension, 17), dimension))
        return cls(u, jax.nn.softmax(wide.log_weights(u)))


class TiltedSample(NamedTuple):
    u: Points
    log_weights: Values
    normaliser: Scalar
    normaliser_cov: Scalar
    complete: Flag


def draw_tilted(
    key: Key, tilt: Callable[[Points], Values], rule: Quadrature, at_rule: Values, size: int
) -> TiltedSample:
    """Rejection sampling from q = normal * tilt / normaliser. ``at_rule`` is the tilt at the rule's points.

    The proposal is the centred normal that rejects least. Where the tilt exceeds the envelope,
    between the rule's points, q is the envelope itself, so the weights stay exact.
    """
    dimension, scales = rule.u.shape[1], jnp.array(_SCALES)
    peaks = jax.vmap(lambda scale: jnp.max(jnp.log(at_rule) + Isotropic(dimension, scale).log_weights(rule.u)))(scales)
    proposal, log_peak = Isotropic(dimension, scales[jnp.argmin(peaks)]), peaks.min()
    normaliser = rule.weights @ at_rule
    parts = (rule.weights * at_rule).reshape(_PARTS, -1).sum(axis=1) / rule.weights.reshape(_PARTS, -1).sum(axis=1)
    chunk = max(_PROPOSALS, size)

    def propose(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        kept, log_tilts, count, rounds = state
        point_key, accept_key = jax.random.split(jax.random.fold_in(key, rounds))
        u, log_weights = proposal.sample(point_key, chunk)
        log_chance = jnp.minimum(jnp.log(tilt(u)) + log_weights - log_peak, 0)
        accept = jax.random.uniform(accept_key, (chunk,)) < jnp.exp(log_chance)
        rows = jnp.where(accept, count + jnp.cumsum(accept) - 1, size)
        log_tilts = log_tilts.at[rows].set(log_chance + log_peak - log_weights, mode="drop")
        return kept.at[rows].set(u, mode="drop"), log_tilts, count + accept.sum(dtype=jnp.int32), rounds + 1

    start = jnp.zeros((size, dimension)), jnp.zeros(size), jnp.int32(0), jnp.int32(0)
    u, log_tilts, count, _ = lax.while_loop(
        lambda state: (state[2] < size) & (state[3] < _MAX_ROUNDS) & (normaliser > 0), propose, start
    )
    return TiltedSample(
        u, jnp.log(normaliser) - log_tilts, normaliser, parts.std(ddof=1) / _PARTS**0.5 / normaliser, count >= size
    )
