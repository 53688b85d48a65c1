"""L-BFGS with backtracking, for the few hyperparameters of a likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrare._core.numerics import choose

_TOLERANCE = 5e-3  # in the log likelihood
_MEMORY, _ARMIJO = 8, 1e-4  # the usual values (Nocedal and Wright, 2006)


class Minimum(NamedTuple):
    point: Array
    value: Array
    extra: Array


class _Search(NamedTuple):
    best: Minimum
    direction: Array
    slope: Array
    step: Array
    memory: Any
    evaluations: Array
    done: Array


def minimise(
    objective: Callable[[Array], tuple[tuple[Array, Array], Array]],
    start: Array,
    evaluations: Array | int,
) -> Minimum:
    """Minimise ``objective(point) -> ((value, extra), gradient)``, which may be NaN in places.

    The objective appears once in the program, where optax's line searches would compile it
    several times. With no finite value, or no evaluation allowed, the value is infinite.
    """
    import optax  # slow to import, and not needed to read a result

    lbfgs = optax.scale_by_lbfgs(memory_size=_MEMORY)

    def advance(search: _Search) -> _Search:
        point = search.best.point + search.step * search.direction
        (value, extra), gradient = objective(point)
        enough = value <= search.best.value + _ARMIJO * search.step * search.slope
        accept = enough & jnp.isfinite(value) & jnp.isfinite(gradient).all()
        update, memory = lbfgs.update(gradient, search.memory, point)
        # Backtracking does not ensure positive curvature, so the update may point uphill.
        direction = -jnp.where(update @ gradient > 0, update, gradient / (1 + jnp.linalg.norm(gradient)))
        step = jnp.minimum(1, 2 / jnp.abs(direction).max())
        slope = direction @ gradient
        settled = (-slope < _TOLERANCE) & (search.best.value - value < 10 * _TOLERANCE)
        moved = _Search(Minimum(point, value, extra), direction, slope, step, memory, search.evaluations, settled)
        shrunk = search._replace(step=search.step / 4, done=-search.slope * search.step < _TOLERANCE)
        return choose(accept, moved, shrunk)._replace(evaluations=search.evaluations + 1)

    zero = jnp.zeros((), start.dtype)
    first = Minimum(start, zero + jnp.inf, zero + jnp.inf)
    search = _Search(first, jnp.zeros_like(start), zero, zero, lbfgs.init(start), jnp.int32(0), jnp.array(False))
    return lax.while_loop(lambda search: ~search.done & (search.evaluations < evaluations), advance, search).best
