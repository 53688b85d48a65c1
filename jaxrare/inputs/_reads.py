"""The inputs that the model of a `Composite` reads, and their own standard space."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from jaxrare._core.compilation import compiled, compiled_with
from jaxrare._core.module import Module
from jaxrare._core.numerics import as_float, epsilon
from jaxrare._core.shapes import Mask, Points
from jaxrare.inputs._blocks import Constants, Indices, Scalars
from jaxrare.inputs._map import InputMap
from jaxrare.inputs._marginal import is_discrete, members
from jaxrare.inputs._recognise import marginals_of

_TYPICAL = 256  # points, over which a conditional input's centre and spread are measured
_NEWTON_STEPS, _LONGEST_STEP = 40, 1.0  # in standard space. Short steps get far out without overshooting a tail


class Reads(Module):
    """Some columns of an input map, as a map of their own. A point of its standard space is called v.

    That space only gives the read inputs a scale. It keeps the dependence among them where it can, and a conditional
    input takes a normal law of about its own spread.
    """

    whole: InputMap
    inputs: InputMap
    columns: Indices = eqx.field(static=True)
    axes: Indices = eqx.field(static=True)
    """Those of the whole map that belong to the columns."""

    @classmethod
    def of(cls, whole: InputMap, columns: Indices) -> "Reads | None":
        """None if all the columns are constants."""
        if columns == tuple(range(whole.size)):
            return cls(whole, whole, columns, tuple(range(whole.dimension)))
        for item, law in zip(whole._dependents, whole._marginals()[len(whole._blocks) :], strict=True):
            if item.column in columns and is_discrete(law):
                raise ValueError("the model of a Composite cannot read a discrete Conditional unless it reads all")
        axes = tuple(dict.fromkeys(axis for column in columns for axis in whole._axes_of(slice(column, column + 1))))
        return cls(whole, _restricted(whole, columns, axes), columns, axes) if axes else None

    @property
    def is_all(self) -> bool:
        return self.columns == tuple(range(self.whole.size))

    @compiled
    def project(self, u: Points) -> Points:
        """Points with the same read inputs have the same v."""
        return u if self.is_all else jax.vmap(self._project)(u)

    @compiled
    def lift(self, v: Points) -> Points:
        """The likeliest points that have these read inputs. `reaches` says whether they were found."""

        def step(u: Array, v: Array, longest: float) -> Array:
            slopes = jnp.nan_to_num(jax.jacfwd(self._project)(u))
            gram = slopes @ slopes.T + epsilon() * jnp.eye(len(v))
            change = jnp.nan_to_num(jnp.linalg.solve(gram, v - self._project(u)) @ slopes)
            return u + change / jnp.maximum(jnp.abs(change).max() / longest, 1)

        def solve(v: Array) -> Array:
            return lax.fori_loop(0, _NEWTON_STEPS, lambda _, u: step(u, v, _LONGEST_STEP), origin)

        origin = jnp.zeros(self.whole.dimension)
        if self.is_all:
            return v
        if self.whole._copulas or self._conditional():
            return lax.map(solve, v)
        # The projection is then linear, with orthonormal rows.
        return jax.vmap(lambda v: jax.vjp(self._project, origin)[1](v)[0])(v)

    @compiled
    def reaches(self, v: Points) -> Mask:
        """Whether the whole map has a point with these read inputs."""
        return jnp.all(jnp.abs(self.project(self.lift(v)) - v) < epsilon() ** 0.4, axis=1)

    def _conditional(self) -> list[Any]:
        return [item for item in self.whole._dependents if item.column in self.columns]

    def _project(self, u: Array) -> Array:
        z = self.whole._joined(u)
        own = z[np.array(self.axes)]
        for item in self._conditional():
            block = self.inputs._place(self.columns.index(item.column))[0]
            law = jax.tree.map(lambda leaf: leaf[0], block.marginals)
            own = own.at[block.axes[0]].set(law.to_standard(self.whole._from_scores(z)[item.column]))
        return self.inputs._parted(own)


@compiled_with(static=("columns", "axes"))
def _restricted(whole: InputMap, columns: Indices, axes: Indices) -> InputMap:
    def renumbered(old: Any, order: Indices) -> Indices:
        return tuple(map(order.index, old))

    def rows_of(part: Any) -> np.ndarray:
        return np.flatnonzero(np.isin(part.columns, columns))

    blocks: list[Any] = []
    for block in whole._blocks:
        if len(rows := rows_of(block)) and isinstance(block, Scalars):
            kept = rows if members(block.marginals) > 1 else rows[:1] * 0
            laws = jax.tree.map(lambda leaf, kept=kept: leaf[kept], block.marginals)
            block = Scalars(*(tuple(np.take(part, rows).tolist()) for part in (block.axes, block.columns)), laws)  # type: ignore[call-arg]
        if len(rows):
            blocks.append(replace(block, axes=renumbered(block.axes, axes), columns=renumbered(block.columns, columns)))
    for item in whole._dependents:
        if item.column in columns:
            typical = as_float(np.random.default_rng(0).normal(size=(_TYPICAL, whole.dimension)))
            x = whole.to_physical(typical)[:, item.column]
            law = marginals_of("a Conditional", dist.Normal(jnp.nanmean(x), jnp.nanstd(x)))
            blocks.append(Scalars((axes.index(item.axis),), (columns.index(item.column),), law))
    constants = whole._constants
    if constants:
        at = renumbered(np.take(constants.columns, rows := rows_of(constants)).tolist(), columns)
        constants = Constants(at, constants.values[rows]) if at else None
    factor = None if whole._cholesky is None else whole._cholesky[np.array(axes)]
    inside = [copula for copula in whole._copulas if set(copula.axes) <= set(axes)]
    copulas = tuple(replace(copula, axes=renumbered(copula.axes, axes)) for copula in inside)
    return InputMap(
        tuple(blocks), constants, (), None if factor is None else jnp.linalg.cholesky(factor @ factor.T), copulas
    )
