"""Control flow that is Python's in a plain call, and `lax`'s under a transformation.

A study is written once with these. Called plainly, it compiles only the pieces that it reaches, each
of them once. Under `jit`, `vmap` or `grad` the same code is one JAX program.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

from jaxrare._core.numerics import T

with jax.core.eval_context():
    _PLAIN = get_opaque_trace_state()


def is_tracing() -> bool:
    return get_opaque_trace_state() != _PLAIN


def branch(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if isinstance(condition, bool) or not is_tracing():
        return if_true() if condition else if_false()
    return lax.cond(condition, if_true, if_false)


def repeat(count: Any, body: Callable[[Any, T], T], state: T) -> T:
    if is_tracing():
        return lax.fori_loop(0, count, body, state)
    for index in range(int(count)):
        state = body(index, state)
    return state


def until(body: Callable[[T], tuple[T, Any]], state: T, most: int) -> T:
    """Apply ``body``, which gives the next state and whether that is the last, at most ``most`` times."""
    if is_tracing():
        start = state, jnp.array(False), 0  # the state, whether it is the last, and the count
        return lax.while_loop(lambda at: ~at[1] & (at[2] < most), lambda at: (*body(at[0]), at[2] + 1), start)[0]
    for _ in range(most):
        state, is_last = body(state)
        if is_last:
            break
    return state


def each(fn: Callable[[Any], T], values: Any) -> T:
    """`lax.map`, over the first axis of a pytree."""
    if is_tracing():
        return lax.map(fn, values)
    leaves, structure = jax.tree.flatten(values)
    found = [fn(jax.tree.unflatten(structure, row)) for row in zip(*map(jnp.asarray, leaves), strict=True)]
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *found)


def placeholder(fn: Callable[[], T]) -> T:
    """Zeros in the shape of ``fn()``, where `lax` needs a value that is never read. Python needs none."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(fn)) if is_tracing() else None  # type: ignore[return-value]
