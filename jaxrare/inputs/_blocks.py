"""The parts of an input map. Each block turns some normal scores z, its axes, into some physical values, its columns.

All the inputs of one family are one block, so a compiled program does not grow with their number.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare._core.compilation import compiled_with
from jaxrare._core.module import Module
from jaxrare._core.program import Program
from jaxrare.inputs._copulas import COPULAS
from jaxrare.inputs._marginal import members

_ON_A_BOUND = 8.3  # the normal score at which a uniform variable rounds to its bound
_IN_TURN = 16  # up to so many inputs are mapped one by one, since XLA vectorises only a long last axis
_FIELD_MISFIT = 0.05  # in a normal score: what the rounding of a field's values may explain

Indices = tuple[int, ...]


def take(vector: Array, indices: Any) -> Array:
    indices = np.asarray(indices, int)
    is_span = len(indices) and np.all(np.diff(indices) == 1)
    return vector[indices[0] : indices[-1] + 1] if is_span else vector[indices]


def each(fn: Callable[[Any, Array], Array], stack: Any, values: Array) -> Array:
    """``fn`` of each marginal and its value. A stack of one serves all the values."""
    if members(stack) == 1:
        only = jax.tree.map(lambda leaf: leaf[0], stack)
        return fn(only, values[0])[None] if len(values) == 1 else jax.vmap(lambda value: fn(only, value))(values)
    if len(values) <= _IN_TURN:
        return lax.map(lambda pair: fn(*pair), (stack, values))
    return jax.vmap(fn)(stack, values)


def score_of(marginal: Any, x: Array) -> Array:
    z = marginal.to_standard(x)
    return jnp.where(jnp.isinf(z) & jnp.isfinite(x), _ON_A_BOUND * jnp.sign(z), z)


class Scalars(Module):
    """Inputs of one family, with an axis each."""

    axes: Indices = eqx.field(static=True)
    columns: Indices = eqx.field(static=True)
    marginals: Any

    def spread_out(self, z: Array) -> Array:
        """Each column's own normal score."""
        return z

    def gathered(self, scores: Array) -> Array:
        return scores


class Expansion(Module):
    """A field or a normal vector, whose columns' scores are ``modes @ z``."""

    axes: Indices = eqx.field(static=True)
    columns: Indices = eqx.field(static=True)
    marginals: Any
    modes: Array
    points: Array | None

    def spread_out(self, z: Array) -> Array:
        return self.modes @ z

    def gathered(self, scores: Array) -> Array:
        """The inverse of `spread_out`, by least squares. NaN for scores that a field's terms cannot give."""
        if self.points is None:
            return jax.scipy.linalg.solve_triangular(self.modes, scores, lower=True)
        z = scores @ self.modes / jnp.sum(self.modes**2, axis=0)  # a field's modes are orthogonal
        return jnp.where(jnp.abs(self.modes @ z - scores).max() < _FIELD_MISFIT, z, jnp.nan)


class Constants(Module):
    columns: Indices = eqx.field(static=True)
    values: Array

    def match(self, x: Array) -> Array:
        return jnp.isclose(take(x, self.columns), self.values, rtol=1e-5, atol=0)  # a deck may have rounded them


class Dependent(Module):
    """A conditional input."""

    axis: int = eqx.field(static=True)
    column: int = eqx.field(static=True)
    program: Program

    def marginal(self, x: Array) -> Any:
        return self.program(x[: self.column])


class Joined(Module):
    """Axes that one of the `COPULAS` joins."""

    kind: str = eqx.field(static=True)
    axes: Indices = eqx.field(static=True)
    parameters: tuple[Array, ...]
    prepared: tuple[Array, ...]

    @classmethod
    def of(cls, kind: str, axes: Indices, parameters: tuple[Array, ...]) -> "Joined":
        return cls(kind, axes, parameters, _prepare(kind, len(axes), parameters))

    def join(self, u: Array) -> Array:
        return u.at[np.array(self.axes)].set(COPULAS[self.kind]._join(take(u, self.axes), *self.prepared))

    def part(self, z: Array) -> Array:
        return z.at[np.array(self.axes)].set(COPULAS[self.kind]._part(take(z, self.axes), *self.prepared))


@compiled_with(static=("kind", "size"))
def _prepare(kind: str, size: int, parameters: tuple[Array, ...]) -> tuple[Array, ...]:
    return COPULAS[kind]._prepare(size, *parameters)
