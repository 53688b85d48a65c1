"""A short sequential Monte Carlo search for the likeliest parts of a rare region."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare._core.numerics import as_float, extremes, resample, total

_KEPT = 0.25
_MOVES = 3
_MAX_STAGES = 70


def conditional_proposal(key: Array, u: Array, step: Array, scale: Array | float = 1.0) -> Array:
    """A move that leaves N(0, scale^2 I) unchanged: none at step 0, an independent draw at step 1."""
    noise = jax.random.normal(key, u.shape, jnp.float32)  # far cheaper; chains reach the tail in many moves
    return jnp.sqrt(1 - step**2) * u + step * scale * noise.astype(u.dtype)


class _Swarm(NamedTuple):
    u: Array
    values: Array
    level: Array
    log_mass: Array
    narrowed: Array
    """What narrowing the scale has added to that."""
    scale: Array
    step: Array
    moves: Array
    done: Array


def find_region(
    key: Array,
    fn: Callable[[Array], Array],
    shape: tuple[int, int],
    threshold: Array,
    log_mass: Array,
    scale: Array,
) -> tuple[Array, Array, Array]:
    """Particles from the standard normal given fn(u) <= level, that level, and a rough log of its probability.

    The level falls, as in subset simulation, until it meets ``threshold`` or holds only
    ``log_mass``. The particles start from N(0, scale^2 I), and narrow to scale 1 only after that. So a
    wide start also finds regions that no slope leads to, such as one behind a kink or a plateau.
    """
    count, dimension = shape

    def next_stage(key: Array, swarm: _Swarm) -> _Swarm:
        share = jnp.clip(jnp.exp(log_mass - swarm.log_mass), _KEPT, 1)
        rank = jnp.minimum(share * count, count - 1).astype(jnp.int32)
        level = jnp.maximum(jnp.sort(swarm.values)[rank], threshold)
        below = swarm.values < level
        kept_share = total(below) / count
        falling = (swarm.level > threshold) & (share < 0.9) & (kept_share > 0)
        narrower = jnp.maximum(swarm.scale * jnp.exp(-0.8 / (2 * dimension + 2) ** 0.5), 1)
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
            step=jnp.minimum(swarm.step * jnp.exp(1.5 * (total(accept) / count - 0.4)), 1),
            moves=swarm.moves + 1,
        )
        return lax.cond(swarm.moves % _MOVES == 1, next_stage, lambda _, swarm: swarm, stage_key, swarm)

    zero = as_float(0)
    start = _Swarm(
        jnp.zeros(shape), jnp.zeros(count), zero + jnp.inf, zero, zero, scale, zero + 1, jnp.int32(0), zero > 0
    )
    swarm = lax.while_loop(lambda swarm: ~swarm.done & (swarm.moves < _MOVES * _MAX_STAGES), move, start)
    return swarm.u, jnp.minimum(swarm.level, swarm.values.max()), swarm.log_mass + swarm.narrowed
