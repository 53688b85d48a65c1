"""A short sequential Monte Carlo search for the likeliest parts of a rare region."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare._core.numerics import as_float, extremes, resample, total
from jaxrare._core.shapes import Count, Flag, Key, Points, Scalar, Values

_KEPT = 0.25  # of the particles at each level: more than subset simulation's tenth, so that small regions survive
_ARRIVED = 0.9  # the level stops falling once it would keep this share, since a stage would gain little
_MOVES = 3  # of each particle in a stage, to part the copies that resampling made
_MAX_STAGES = 70  # ends a search that never meets its threshold
_NARROWING = 0.8  # about the sd of the log weights in one narrowing of the scale, so that they stay even
_ACCEPTANCE, _GAIN = 0.4, 1.5  # the step adapts, with this gain, to a rate near the best for a random walk


def conditional_proposal(key: Key, u: Points, step: Array, scale: Scalar | float = 1.0) -> Points:
    """A move that leaves N(0, scale^2 I) unchanged: none at step 0, an independent draw at step 1."""
    noise = jax.random.normal(key, u.shape, jnp.float32)  # far cheaper; chains reach the tail in many moves
    return jnp.sqrt(1 - step**2) * u + step * scale * noise.astype(u.dtype)


class _Swarm(NamedTuple):
    u: Points
    values: Values
    level: Scalar
    log_mass: Scalar
    narrowed: Scalar
    """The change in the log mass that narrowing the scale has made."""
    scale: Scalar
    step: Array
    moves: Count
    done: Flag


def find_region(
    key: Key,
    fn: Callable[[Points], Values],
    shape: tuple[int, int],
    threshold: Scalar,
    log_mass: Scalar,
    scale: Scalar,
) -> tuple[Points, Scalar, Scalar]:
    """Particles from the standard normal given fn(u) <= level, that level, and a rough log of its probability.

    The level falls, as in subset simulation, until it meets ``threshold`` or holds only
    ``log_mass``. The particles start from N(0, scale^2 I), and narrow to scale 1 only after that. So a
    wide start also finds regions that no slope leads to, such as one behind a kink or a plateau.
    """
    count, dimension = shape

    def next_stage(key: Key, swarm: _Swarm) -> _Swarm:
        share = jnp.clip(jnp.exp(log_mass - swarm.log_mass), _KEPT, 1)
        rank = jnp.minimum(share * count, count - 1).astype(jnp.int32)
        level = jnp.maximum(jnp.sort(swarm.values)[rank], threshold)
        below = swarm.values < level
        kept_share = total(below) / count
        falling = (swarm.level > threshold) & (share < _ARRIVED) & (kept_share > 0)
        narrower = jnp.maximum(swarm.scale * jnp.exp(-_NARROWING / (2 * dimension + 2) ** 0.5), 1)
        log_weights = jnp.sum(swarm.u**2, axis=1) / 2 * (swarm.scale**-2 - narrower**-2)
        heaviest = extremes(log_weights, jnp.array(True))[1]
        tempering = jnp.exp(log_weights - heaviest)
        narrowed = heaviest + jnp.log(total(tempering) / count) + dimension * jnp.log(swarm.scale / narrower)
        kept = resample(key, jnp.where(falling, below, tempering), count)
        return swarm._replace(
            u=swarm.u[kept],
            values=swarm.values[kept],
            level=jnp.where(falling, level, swarm.level),
            log_mass=swarm.log_mass + jnp.where(falling, jnp.log(kept_share), 0),
            narrowed=swarm.narrowed + jnp.where(falling, 0, narrowed),
            scale=jnp.where(falling, swarm.scale, narrower),
            done=~falling & (swarm.scale == 1),
        )

    def move(swarm: _Swarm) -> _Swarm:
        move_key, stage_key = jax.random.split(jax.random.fold_in(key, swarm.moves))
        proposal = conditional_proposal(move_key, swarm.u, swarm.step, swarm.scale)
        values = fn(proposal)
        accept = (values < swarm.level) | (swarm.level == jnp.inf)
        swarm = swarm._replace(
            u=jnp.where(accept[:, None], proposal, swarm.u),
            values=jnp.where(accept, values, swarm.values),
            step=jnp.minimum(swarm.step * jnp.exp(_GAIN * (total(accept) / count - _ACCEPTANCE)), 1),
            moves=swarm.moves + 1,
        )
        return lax.cond(swarm.moves % _MOVES == 1, next_stage, lambda _, swarm: swarm, stage_key, swarm)

    zero = as_float(0)
    start = _Swarm(
        jnp.zeros(shape), jnp.zeros(count), zero + jnp.inf, zero, zero, scale, zero + 1, jnp.int32(0), zero > 0
    )
    swarm = lax.while_loop(lambda swarm: ~swarm.done & (swarm.moves < _MOVES * _MAX_STAGES), move, start)
    return swarm.u, jnp.minimum(swarm.level, swarm.values.max()), swarm.log_mass + swarm.narrowed
