"""A JAX model, traced once a question, and its evaluation on a batch."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare._core.compilation import compiled
from jaxrare._core.module import Module
from jaxrare._core.numerics import as_float, map_chunks
from jaxrare._core.program import Program
from jaxrare._core.regularity import regularity
from jaxrare.problem._event import Name
from jaxrare.problem._outputs import SAY_WHICH, Columns, Reader
from jaxrare.problem._problem import Problem, StochasticProblem
from jaxrare.problem._runs import Batch
from jaxrare.problem._task import Task


class TracedModel(Module):
    program: Program
    """It gives what the question reads, and all the outputs if there are several."""
    params: list[Array]
    names: tuple[Name, ...] | None = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem, reader: Reader | None) -> "TracedModel":
        names: list[Any] = [None]
        leaves, structure = jax.tree.flatten(problem.params)
        numeric = [
            i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array | np.ndarray | np.number | float | int)
        ]

        def call(noise: tuple[Array, ...], x: Array, numbers: list[Array]) -> tuple[Array, Array | None]:
            merged = dict(enumerate(leaves)) | dict(zip(numeric, numbers, strict=True))
            params = () if problem.params is None else (jax.tree.unflatten(structure, merged.values()),)
            output = problem.model(*noise, problem._layout.argument(x), *params)
            if reader is None:
                return _one_number(output), None
            names[0], values = Columns.of(output)
            return as_float(reader(Columns(names[0], as_float(values)))), as_float(values)

        params = [jnp.asarray(leaves[i], dtype=jnp.result_type(leaves[i])) for i in numeric]
        noise = (jax.random.key(0, impl="threefry2x32"),) if isinstance(problem, StochasticProblem) else ()
        try:
            program = Program.trace(call, noise, as_float(np.zeros(problem._layout.size)), params)
            return cls(program, params, names[0])
        except Exception as error:
            if not _is_about_tracing(error):
                raise
            raise TypeError(
                "JAX cannot trace this model: it uses NumPy, math, Python's if, or something outside Python on "
                "its inputs. Write it with jax.numpy, or wrap it: Problem(jaxrare.BlackBox(model), ...)"
            ) from error

    def informing(self, task: Task) -> Task:
        """The task, with what this model's code shows of its output. Discrete or dependent inputs may jump too."""
        jaxpr = self.program.code.jaxpr
        found = regularity(jaxpr, [position == 0 for position in range(len(jaxpr.invars))])
        return replace(task, **found._asdict()) if task.inputs._is_nataf() else task

    def reading(self, reader: Reader, size: int) -> "TracedModel":
        """The same model of ``size`` inputs, for a question that reads something else from its outputs."""

        def call(x: Array, params: list[Array]) -> tuple[Array, Array]:
            outputs = self.program((), x, params)[1]
            return as_float(reader(Columns(self.names or (), outputs))), outputs

        return replace(self, program=Program.trace(call, as_float(np.zeros(size)), self.params))

    def at(self, task: Task, u: Array, run: Array | int = 0) -> tuple[Array, Any]:
        """At one point of standard space: what the question reads, in the lower tail, and all the outputs.

        A stochastic model's key follows from ``run``.
        """
        noise = []
        if task.noise is not None:
            noise = [jax.random.fold_in(jax.random.wrap_key_data(task.noise, impl="threefry2x32"), run)]
        values, outputs = self.program(noise, task.inputs.to_physical(u), self.params)
        return task._signs * values, outputs

    @compiled
    def evaluate(self, task: Task, batch: Batch, first: Array) -> tuple[Array, ...]:
        """What `at` gives, then any derivatives that the batch asks for. Rows past its count are not run."""

        def run(row: Array) -> tuple[Array, ...]:
            u = batch.u[row]
            if batch.derivative == 0:
                return self.at(task, u, first + row)
            if batch.derivative == 2:
                return *self.at(task, u), jax.jacfwd(jax.jacfwd(lambda point: self.at(task, point)[0]))(u)
            try:
                gradients, found = jax.jacrev(with_value, has_aux=True)(u)
            except ValueError:  # a model with a while loop has forward derivatives only
                gradients, found = jax.jacfwd(with_value, has_aux=True)(u)
            return *found, gradients

        def with_value(u: Array) -> tuple[Array, tuple[Array, Any]]:
            found = self.at(task, u)
            return found[0], found

        if batch.count is None:
            return map_chunks(jax.vmap(run), jnp.arange(len(batch.u)))

        def run_row(row: Array, outputs: tuple[Array, ...]) -> tuple[Array, ...]:
            return jax.tree.map(lambda column, value: column.at[row].set(value), outputs, run(row))

        shapes = jax.eval_shape(run, first)
        blank = jax.tree.map(lambda shape: jnp.full((len(batch.u), *shape.shape), jnp.nan, shape.dtype), shapes)
        return lax.fori_loop(0, batch.count, run_row, blank)


def _one_number(output: Any) -> Array:
    leaves = jax.tree.leaves(output)
    if len(leaves) != 1 or isinstance(output, dict) or jnp.size(leaves[0]) != 1:
        shape = f"shape {output.shape}" if hasattr(output, "shape") else f"a {type(output).__name__}"
        raise ValueError(f"the model must return one scalar for one point, not {shape}. {SAY_WHICH}")
    if jnp.iscomplexobj(leaves[0]):
        raise ValueError("the model must return a real number, not a complex one")
    return as_float(leaves[0]).reshape(())


def _is_about_tracing(error: BaseException | None) -> bool:
    if error is None:
        return False
    from_jax = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
    return from_jax or "Tracer" in str(error) or "immutable" in str(error) or _is_about_tracing(error.__cause__)
