"""The most likely point of a surrogate's limit state."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare._core.compilation import compiled
from jaxrare._core.numerics import MANY_INPUTS, as_float, choose, map_chunks
from jaxrare.learning._candidates import Candidates
from jaxrare.learning._iteration import Iteration
from jaxrare.surrogate._belief import Belief
from jaxrare.surrogate._posterior import padded

_STEPS = 60  # the last are a sixteenth of the way along the limit state, short enough for a sharp curve
_DIFFERENCE = 0.01  # central differences compile to a tenth of what the gradient does
_ON_THE_LIMIT_STATE = 1e-3  # in standard space
_LOOKED_AT = 2**17  # candidates, for a start


def design_point(iteration: Iteration) -> Array:
    """In standard space. NaN if no candidate lies across the limit state from the origin."""
    start = _nearest_across(iteration.candidates, iteration.threshold, iteration.probability.estimate)
    return _descend(padded(iteration.belief, np.inf), iteration.threshold, start)


@compiled
def _nearest_across(candidates: Candidates, threshold: Array, probability: Array) -> Array:
    across = ((candidates.values() < threshold) == (probability < 0.5))[:_LOOKED_AT]
    squares = map_chunks(lambda rows: jnp.sum(candidates.points(rows) ** 2, axis=1), jnp.arange(len(across)))
    return jnp.where(across.any(), candidates.points(jnp.argmin(jnp.where(across, squares, jnp.inf))[None])[0], jnp.nan)


@compiled
def _descend(belief: Belief, threshold: Array, start: Array) -> Array:
    """Hasofer-Lind steps, ever shorter along the limit state so that they settle where it curves. The best is kept."""

    def linearised(u: Array) -> tuple[Array, Array]:
        if len(u) > MANY_INPUTS:
            return belief.mean(u[None])[0] - threshold, belief.gradients(u[None])[0]
        offsets = as_float(_DIFFERENCE * np.vstack([np.eye(len(u)), -np.eye(len(u))]))
        margins = belief.mean(u + offsets) - threshold
        ahead, behind = jnp.split(margins, 2)
        return margins.mean(), (ahead - behind) / (2 * _DIFFERENCE)

    def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        u, best = state
        margin, gradient = linearised(u)
        slope = jnp.linalg.norm(gradient)
        normal, distance = gradient / slope, margin / slope
        better = (jnp.abs(distance) < _ON_THE_LIMIT_STATE) & (u @ u < best @ best)
        sideways = u - (u @ normal) * normal
        return u - distance * normal - sideways / (2 + index.astype(u.dtype) / 4), choose(better, u, best)

    return lax.fori_loop(jnp.int32(0), _STEPS, step, (start, start))[1]
