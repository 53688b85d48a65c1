"""Runs that a study starts from."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare._core.numerics import as_float, as_int, blank, epsilon, is_traced
from jaxrare.inputs import InputMap
from jaxrare.methods._base import Method
from jaxrare.methods.loop._active_learning import MAX_CALLS
from jaxrare.problem._layout import Layout
from jaxrare.problem._outputs import SAY_WHICH, Columns, Reader
from jaxrare.problem._problem import Problem
from jaxrare.problem._result import Result
from jaxrare.problem._runs import Runs
from jaxrare.problem._task import Task, system_margins
from jaxrare.surrogate._composed_surrogate import kept_of

_SAME_POINT, _SAME_VALUE = 1e-3, 1e-5  # in standard space, and relative: wide enough for a round trip in float32
_FARTHEST = 8.0  # in standard space. An input that only a formula sees is not kept further out
_CAPACITY_STEP = 128  # runs. Rounding the capacity up lets starts of similar size share a compilation


def as_points(caller: str, x: Any, layout: Layout, y: Any) -> Any:
    """An array (n, d) from such an array, a dict of columns or a data frame, checked against the outputs."""
    xp: Any = jnp if is_traced(x) else np
    names, count = layout.names, layout.size
    if hasattr(x, "keys"):
        if names is None or not (set(names) <= set(x.keys()) or set(layout.labels) <= set(x.keys())):
            raise ValueError(f"{caller} has the inputs {list(x.keys())}, and the problem has {names or 'a list'}")
        layout = layout if set(names) <= set(x.keys()) else Layout.of_scalars(layout.columns, count)
        shapes = zip(layout.keys, layout.shapes, strict=True)
        x = xp.hstack([xp.asarray(x[name]).reshape(-1, math.prod(shape)) for name, shape in shapes])
    x = xp.asarray(x)
    x = x.reshape(-1, count) if x.ndim < 2 and count in (1, x.size) else x
    if y.ndim != 1 or x.shape != (len(y), count):
        raise ValueError(f"{caller} needs x of shape (n, {count}) and y of shape (n,), not {x.shape} and {y.shape}")
    return x


class Witnesses(NamedTuple):
    """A few runs of a result given as ``start``, which the model must give again. A result does not hold its model."""

    x: Any
    values: Any
    """What the question reads. NaN proves nothing."""
    slack: Any

    @classmethod
    def of(cls, x: Any, values: Any, margins: Any, size: Any, calls: Any) -> "Witnesses":
        """The run deepest in the tail, the first and three late ones. Runs given as ``(x, y)`` are not checked."""
        xp: Any = jnp if is_traced((x, values, margins, size, calls)) else np
        x, values, margins, size, calls = map(xp.asarray, (x, values, margins, size, calls))
        own = (xp.arange(len(x)) >= size - calls) & (xp.arange(len(x)) < size) & xp.isfinite(margins)
        spread = xp.searchsorted(xp.cumsum(own), xp.ceil(own.sum() * np.array([1e-6, 0.5, 0.75, 1])))
        rows = xp.append(spread, xp.argmin(xp.where(own, margins, np.inf)))
        chosen = xp.where(own.any(), values[rows], np.nan)
        scale = xp.abs(chosen) + xp.median(xp.nan_to_num(xp.abs(chosen - chosen[0])), axis=0)
        return cls(x[rows], chosen, max(1e-6, 1e4 * epsilon()) * scale)

    def agree_with(self, now: Any) -> Any:
        """Whether the model's values are the same now. Outside a transformation a mismatch raises."""
        xp: Any = jnp if is_traced((self, now)) else np
        same = (xp.abs(xp.asarray(now) - self.values) <= self.slack) | ~xp.isfinite(self.values)
        if xp is np and not same.all():
            before, after = self.values[~same][0], np.asarray(now)[~same][0]
            raise ValueError(
                f"start is the result of another model, or of other params: a run that gave {before:.7g} now gives "
                f"{after:.7g}. If that is only noise, give its runs as (x, y), which are taken on trust"
            )
        return same.all()


def start_runs(
    start: Any, layout: Layout, task: Task, reader: Reader | None
) -> tuple[Runs, Columns | None, Witnesses | None]:
    """The runs, with no room for more, all their outputs if they have several, and those that are to be checked."""
    counts: tuple[Any, ...]
    if isinstance(start, Result):
        (x, y), counts = start.design, (start._size, start.calls, start.iterations)
        y = y if start.outputs is None or isinstance(y, dict) or reader else dict(enumerate(y.T))
        x = dict(zip(start.names, x.T, strict=True)) if layout.names and start.names else x
    elif isinstance(start, tuple | list) and len(start) == 2:
        (x, y), counts = start, (count_rows(start[1]), 0, 0)
    else:
        raise TypeError("start must be a Result, or earlier runs as a pair (x, y)")
    if reader is None and is_table(y):
        raise ValueError(f"start has several outputs. {SAY_WHICH}")
    columns = reader and Columns.of(y, count_rows(y))
    values = as_float(reader(columns) if reader and columns else y)
    x = as_float(as_points("start", x, layout, values[:, 0] if task.system else values))
    used = jnp.arange(len(values)) < counts[0]
    u = jnp.where(used[:, None], task.inputs.to_standard(x), 0)
    _require_possible(task.inputs, layout, x, u)
    runs = runs_of(task, u, jnp.where(used, (task._signs * values).T, jnp.nan).T, *counts)
    if not isinstance(start, Result) or not len(x):
        return runs, columns, None
    return _with_gradients_of(start._evidence, runs), columns, Witnesses.of(x, values, runs.y, *counts[:2])


def solver_runs(start: Any, problem: Problem, task: Task) -> tuple[Runs, Columns, Witnesses | None]:
    """`start_runs` for a Composite, of its model alone. What the formula makes of them is still to be filled in."""
    layout, reads, whole = problem._solver._layout, task.reads, None
    counts: tuple[Any, ...]
    if isinstance(start, Result):
        (x, y), counts = start.design, (start._size, start.calls, start.iterations)
        if start._responses is not None:
            y = Columns(start._solved.names, start._solved.values[: len(x)]).as_returned()
            whole = x if (start.names, x.shape[1]) == (problem._names, reads.whole.size) else None
            x = x if start.names or x.shape[1] <= max(reads.columns) else x[:, np.array(reads.columns)]
        elif x.shape[1] != layout.size:
            raise ValueError(
                "start holds no runs of this Composite's model: it must be the result of a kriging method on a "
                "Composite, or of any method on that model alone. A journal serves every method"
            )
        x = dict(zip(start.names, x.T, strict=True)) if layout.names and start.names else x
    elif isinstance(start, tuple | list) and len(start) == 2:
        (x, y), counts = start, (count_rows(start[1]), 0, 0)
        if not hasattr(x, "keys") and np.shape(x)[1:] == (reads.whole.size,) != (layout.size,):
            raise ValueError(
                "for a Composite, start takes the runs of its model: the inputs that it reads, and its outputs"
            )
    else:
        raise TypeError("start must be a Result, or earlier runs as a pair (x, y)")
    columns = Columns.of(y, count_rows(y))
    x, used = as_float(as_points("start", x, layout, columns.values[:, 0])), jnp.arange(count_rows(y)) < counts[0]
    v = jnp.where(used[:, None], reads.inputs.to_standard(x), 0)
    u = jnp.where(reads.reaches(v)[:, None], reads.lift(v), jnp.nan)
    if whole is not None:  # the runs keep their other inputs, where these laws can give them
        own = reads.whole.to_standard(whole)
        u = jnp.where(jnp.abs(own).max(axis=1, keepdims=True) < _FARTHEST, own, u)
    _require_possible(reads.inputs, layout, x, u)
    runs = runs_of(task, u, blank(len(u), *task._signs.shape), *counts)
    if not isinstance(start, Result) or not len(x):
        return runs, columns, None
    witnesses = Witnesses.of(x, columns.values, jnp.nanmin(as_float(columns.values), axis=1), *counts[:2])
    return (
        runs,
        columns,
        witnesses._replace(slack=witnesses.slack + 100 * epsilon() * jnp.nanmax(abs(witnesses.values))),
    )


def _require_possible(inputs: InputMap, layout: Layout, x: Array, u: Array) -> None:
    if not is_traced(u) and not np.isfinite(u).all():
        row = np.argwhere(~np.isfinite(u))[0, 0]
        column = int(np.argmin(inputs._is_possible(x[row])))
        raise ValueError(
            f"start: row {row} has {x[row, column]} for {layout.label(column)}, which its distribution cannot give"
        )


def slopes_of(start: Any, task: Task, runs: Runs) -> Array | None:
    """The solver's gradients in an earlier study of a formula. They hold as long as its standard space is the same."""
    evidence: Any = getattr(start, "_evidence", None)
    kept = kept_of(evidence)
    if kept is None or kept.responses.gradients is None:
        return None
    v, before = runs.u if task.reads is None else task.reads.project(runs.u), kept.formula.reads.project(evidence._u)
    if v.shape != before[: len(v)].shape:
        return None
    is_same = jnp.all((jnp.abs(before[: len(v)] - v) < _SAME_POINT) | ~runs.used[:, None])
    return jnp.where(is_same, kept.responses.gradients[: len(v)], jnp.nan)


def _with_gradients_of(evidence: Any, runs: Runs) -> Runs:
    """An earlier surrogate's gradients hold as long as standard space and the outputs that are read stay the same."""
    kept, values = getattr(evidence, "_stacked", evidence), runs.values.T
    if getattr(kept, "_gradients", None) is None:
        return runs
    u, y = kept._u[: len(runs.u)], kept._y[..., : len(runs.u)]
    if (u.shape, y.shape) != (runs.u.shape, values.shape):
        return runs
    is_same = jnp.all((jnp.abs(u - runs.u) < _SAME_POINT) | ~runs.used[:, None])
    slack = _SAME_VALUE * jnp.abs(y)
    plain, turned = (is_same & ~jnp.any(jnp.abs(values - side * y) > slack, axis=-1) for side in (1, -1))
    signs = jnp.where(plain, 1, jnp.where(turned, -1, jnp.nan))
    gradients = as_float(signs[..., None, None] * kept._gradients[..., : len(u), :])
    return runs._replace(gradients=jnp.moveaxis(gradients, -2, 0))


def is_table(value: Any) -> bool:
    """A dict of columns or a data frame, and not one of its columns."""
    return hasattr(value, "keys") and not hasattr(value, "dtype")


def count_rows(y: Any) -> int:
    return (np.shape(y[next(iter(y.keys()))] if is_table(y) and len(y.keys()) else y) or (1,))[0]


def runs_of(task: Task, u: Array, values: Array, *counts: Any) -> Runs:
    """From what the question reads, in the lower tail."""
    runs = Runs(u, values, *map(as_int, counts))  # type: ignore[call-arg]
    if task.system is None:
        return runs
    y, scales = system_margins(task.system, task.failed_side, task.system.scales, values)
    return runs._replace(y=jnp.where(jnp.arange(len(y)) < runs.size, y, jnp.nan), modes=values, scales=scales)


def no_runs(task: Task, capacity: int) -> Runs:
    runs = Runs.empty(capacity, task.dimension)
    if task.system is None:
        return runs
    return runs._replace(modes=blank(capacity, len(task.system.outputs)), scales=task.system.scales)


def with_earlier_runs(runs: Runs, method: Method, task: Task, u: Array, y: np.ndarray, gradients: Any) -> Runs:
    """The starting runs, and more that the study has already paid for."""
    size = int(runs.size)
    values = jnp.concatenate([runs.values[:size], task._signs * as_float(y)])
    counts = runs.size + len(y), runs.calls + len(y), runs.iterations + 1
    joined = runs_of(task, jnp.concatenate([runs.u[:size], u]), values, *counts)
    if gradients is not None:
        known = jnp.full((size, *gradients.shape[1:]), jnp.nan) if runs.gradients is None else runs.gradients[:size]
        joined = joined._replace(gradients=jnp.concatenate([as_float(known), gradients]))
    return with_room(joined, method._most_calls(task))


def with_room(runs: Runs, most_calls: int) -> Runs:
    traced = is_traced((runs.size, runs.calls))
    if not traced and runs.size > MAX_CALLS:
        raise ValueError(
            f"there are {runs.size} earlier runs; a surrogate takes at most {MAX_CALLS}. Keep those nearest the tail"
        )
    brought = len(runs.y) if traced else int(runs.size) - int(runs.calls)
    return runs._resized(max(most_calls + math.ceil(brought / _CAPACITY_STEP) * _CAPACITY_STEP, len(runs.y)))
