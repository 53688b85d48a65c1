"""Runs that look for a part of the event which the surrogate has no reason to suspect.

A hidden failure mode is modelled as a half-space a.u > reach, with a along an input's axis or in a
random direction. One safe run inside it rules it out. A corner of the box [-reach, reach]^d lies
inside far more of these than a point on a sphere does, and no input goes beyond the reach.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_DIRECTIONS = 256
_BEYOND = 1.06


def probe_candidates(key: Array, dimension: int, reach: Array, count: int = 256) -> Array:
    """Points on the box's surface: corners, and points with some inputs well inside."""
    return _BEYOND * reach * _onto_box(3 * jax.random.normal(key, (count, dimension)))


def _onto_box(points: Array) -> Array:
    return jnp.clip(points / jnp.minimum(jnp.abs(points).max(axis=1, keepdims=True), 1), -1, 1)


def choose_probes(
    key: Array, candidates: Array, allowed: Array, settled: Array, reach: Array, rows: int, least_gain: float
) -> tuple[Array, Array]:
    """The allowed candidates that in turn rule out the most half-spaces, and how many are worth running.

    ``settled`` holds points that rule out their half-spaces already, and zeros.
    """
    dimension = candidates.shape[1]
    random = jax.random.normal(key, (_DIRECTIONS, dimension))
    axes = np.vstack([np.eye(dimension), -np.eye(dimension)])
    directions = jnp.vstack([random / jnp.linalg.norm(random, axis=1, keepdims=True), axes])
    prior = jnp.asarray(np.r_[np.full(_DIRECTIONS, 0.5 / _DIRECTIONS), np.full(len(axes), 0.5 / len(axes))], random.dtype)
    rules_out = (candidates @ directions.T > reach) & allowed[:, None]

    def pick(open_share: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        gains = rules_out @ open_share
        best = jnp.argmax(gains)
        return open_share * ~rules_out[best], (best, gains[best])

    _, (picked, gains) = lax.scan(pick, prior * ~jnp.any(settled @ directions.T > reach, axis=0), length=rows)
    return candidates[picked], jnp.sum(gains > least_gain)
