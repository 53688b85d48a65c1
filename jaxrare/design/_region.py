"""For two design variables, the constraints and the cost on a grid, so that a saved result can be drawn."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxrare._core.compilation import compiled
from jaxrare._core.keys import split_at
from jaxrare._core.numerics import Z95, as_float, blank
from jaxrare._core.shapes import Key
from jaxrare.design._at_design import Fitted, Member
from jaxrare.design._local_model import Goal, cost_of
from jaxrare.learning import Iteration
from jaxrare.sampling import Isotropic

_SIDE, _POINTS = 29, 256  # designs along an axis, and points of each density: only a picture rests on them
_AXIS = np.linspace(0, 1, _SIDE)
_GRID = np.stack(np.meshgrid(_AXIS, _AXIS, indexing="ij"), axis=-1).reshape(-1, 2)


def no_region(goal: Goal) -> dict[str, Array]:
    shapes = {"margins": (goal.constraints, 3), "cheap": (len(goal.spreads) - 1,), "cost": ()}
    grids = {f"region/{name}": blank(*shape, _SIDE, _SIDE) for name, shape in shapes.items()}
    return grids | {"region/axes": blank(2, _SIDE)}


@compiled
def quantiles_over(key: Key, fitted: Fitted, member: Member, iteration: Iteration, best: Array) -> tuple[Array, Array]:
    """The margin's quantile at each design, for the mean and for 2 sd either way, and the margin's scale.

    All designs share one small sample: half from the best design's density, and half from a wide one.
    """
    dimension, alpha, scales = iteration.dimension, iteration.level, iteration.belief.modes.scales
    densities = iteration.candidates.density, Isotropic(dimension, jnp.sqrt(1 + ndtri(alpha) ** 2 / dimension))
    u = jnp.vstack([q.sample(own, _POINTS)[0] for q, own in zip(densities, split_at(key, 0, 2), strict=True)])
    weights = 1 / (_POINTS * sum(jnp.exp(-q.log_weights(u)) for q in densities))

    def at(design: Array) -> Array:
        belief = fitted.belief(member, design, scales)
        modes = belief.each_mode(u, belief.matters)
        values = jnp.stack([member.system.fold(modes.mean + sigmas * modes.sd) for sigmas in (0, -Z95, Z95)])
        values, masses = lax.sort((values, jnp.broadcast_to(weights, values.shape)), num_keys=1)
        rank = jnp.sum(masses.cumsum(axis=1) < alpha, axis=1, keepdims=True)
        return jnp.take_along_axis(values, rank, axis=1, mode="clip")[:, 0]

    found = lax.map(at, jnp.vstack([as_float(_GRID), best]))
    return (found[:-1] - found[-1, 0] + iteration.threshold).T.reshape(3, _SIDE, _SIDE), scales[0]


@compiled
def region(fitted: Fitted, goal: Goal, quantiles: Array, scales: Array) -> dict[str, Array]:
    box = fitted.family.box
    cheap = lax.map(lambda design: goal.cheap(*box.values(design)), as_float(_GRID)).T.reshape(-1, _SIDE, _SIDE)
    return {
        "region/axes": box.values(as_float(_AXIS)[:, None]).T,
        "region/margins": quantiles[: goal.constraints],
        "region/cheap": cheap[1:] / goal.spreads[1:, None, None],
        "region/cost": cheap[0] if goal.direction is None else cost_of(fitted, goal, scales[-1], quantiles[-1, 0]),
    }
