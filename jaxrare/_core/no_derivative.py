"""NaN or an error for a figure that has no derivative rule, where autodiff would give a plausible, wrong number."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare._core.numerics import T


@jax.custom_jvp
def with_nan_derivative(value: Array) -> Array:
    return value


with_nan_derivative.defjvps(lambda tangent, *_: jnp.nan * tangent)


def refusing_derivative(why: str, tree: T) -> T:
    """The same values. Differentiating any of them raises, with this message."""
    return jax.tree.map(lambda leaf: _refusing(why, leaf) if _may_move(leaf) else leaf, tree)


def _may_move(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing(why: str, value: Array) -> Array:
    return value


@_refusing.defjvp
def _(why: str, primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(why)
