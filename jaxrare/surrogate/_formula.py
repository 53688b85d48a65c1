"""A cheap function of a solver's outputs and of all the inputs, which a surrogate applies exactly."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare._core.compilation import compiled
from jaxrare._core.module import Module
from jaxrare._core.numerics import as_float
from jaxrare._core.program import Program
from jaxrare._core.regularity import regularity
from jaxrare._core.shapes import Points
from jaxrare.inputs._reads import Reads
from jaxrare.problem._event import Name
from jaxrare.problem._outputs import Columns, Reader
from jaxrare.problem._runs import Responses


class Formula(Module):
    """That of a `Composite`, or an ``output=`` that takes a maximum over members, which reads all the inputs."""

    reads: Reads
    program: Program
    """From the solver's outputs and a physical point: what the question reads, and the formula's outputs or None."""
    members: tuple[Name, ...] = eqx.field(static=True)
    """The names of the solver's outputs."""
    names: tuple[Name, ...] | None = eqx.field(static=True)
    """Those of the formula's, if it has several."""

    @property
    def is_finite(self) -> bool:
        """Whether its code shows that it gives no NaN of its own."""
        jaxpr = self.program.code.jaxpr
        return regularity(jaxpr, [True] * len(jaxpr.invars)).is_finite

    def reading(self, reader: Reader) -> "Formula":
        """The same formula, for a question that reads something else from its outputs."""

        def call(y: Array, x: Array) -> tuple[Array, Array]:
            outputs = self.program(y, x)[1]
            return as_float(reader(Columns(self.names or (), outputs))), outputs

        example = (as_float(np.zeros(size)) for size in (len(self.members), self.reads.whole.size))
        return replace(self, program=Program.trace(call, *example))

    @compiled
    def of_runs(self, signs: Array, u: Points, responses: Responses) -> tuple[Array, Any, Any]:
        """What the question reads, in the lower tail; the formula's outputs; and any gradients of the former in u."""

        def run(point: Array, y: Array, in_v: Any) -> tuple[Array, Any, Any]:
            x = self.reads.whole.to_physical(point)
            value, outputs = unless_failed(lambda y: self.program(y, x), y)
            return signs * value, outputs, None if in_v is None else slopes(y, in_v, point)

        def slopes(y: Array, in_v: Array, point: Array) -> Array:
            def value(y: Array, u: Array) -> Array:
                return signs * self.program(y, self.reads.whole.to_physical(u))[0]

            by_y, direct = jax.jacrev(value, (0, 1))(y, point)
            # An output that plays no part here needs no gradient.
            by_v = jnp.where(by_y[..., None] == 0, 0, by_y[..., None] * in_v).sum(axis=-2)
            pull = jax.vjp(lambda u: self.reads.project(u[None])[0], point)[1]
            return direct + jnp.vectorize(lambda row: pull(row)[0], signature="(k)->(d)")(by_v)

        return jax.vmap(run)(u, *responses)


def unless_failed(fn: Callable[[Array], tuple[Array, Any]], y: Array) -> tuple[Array, Any]:
    """A formula's value and outputs. The value is NaN if it rests on an output that failed, even if it hides that."""
    value, outputs = fn(y)
    known = jnp.isfinite(y)
    tainted = jax.jvp(lambda y: fn(y)[0], (jnp.where(known, y, 1),), (jnp.where(known, 0 * jnp.sign(y), jnp.nan),))[1]
    has_failed = ~known.all() & (~known.any() | jnp.isnan(lax.stop_gradient(tainted)).any())
    return jnp.where(has_failed, jnp.nan, value), outputs
