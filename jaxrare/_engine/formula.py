"""A question's formula: that of a `Composite`, or an ``output=`` that takes a maximum over members.

It can be traced only once the solver's outputs are known by name, which for a black box takes a run.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare._core.compilation import compiled
from jaxrare._core.control import is_tracing
from jaxrare._core.numerics import as_float
from jaxrare._core.program import Program
from jaxrare._core.regularity import steps_of
from jaxrare._engine.model import UNTRACEABLE_FORMULA, _is_about_tracing, read_from
from jaxrare._engine.start import runs_of
from jaxrare.inputs._reads import Reads
from jaxrare.methods.loop._active_learning import ActiveLearning
from jaxrare.problem._composite import Composite
from jaxrare.problem._event import Name
from jaxrare.problem._outputs import MAX_OUTPUTS, Columns, Reader
from jaxrare.problem._problem import Problem
from jaxrare.problem._runs import Responses, Runs
from jaxrare.problem._takes import Takes
from jaxrare.surrogate._formula import Formula

if TYPE_CHECKING:
    from jaxrare._engine.validation import Question

_EXTREMES = {"reduce_max", "reduce_min", "max", "min"}
_TESTS_FOR_NAN = {"ne", "is_finite"}  # such a function has its own way with a member that failed
_MOST_SLOPES = 2**16  # members times inputs, in a run's gradients. The log holds them for every run


def formula_of(
    problem: Problem, reader: Reader | None, reads: Reads, members: tuple[Name, ...], takes: Takes | None = None
) -> Formula:
    """That of a Composite, or else the reader itself."""
    names: list[Any] = [members]

    def call(y: Array, x: Array) -> tuple[Array, Array | None]:
        solved = takes.reduced(y) if takes else Columns(members, y)
        if not isinstance(problem.model, Composite):
            names[0] = solved.names if reader else None
            return (as_float(reader(solved)), solved.values) if reader else (solved.values.reshape(()), None)
        params = [problem.params] * (problem.params is not None)
        output = problem.model._of_columns(solved, problem._layout.argument(x), *params)
        value, outputs, names[0] = read_from(output, reader, "formula")
        return value, outputs

    try:
        program = Program.trace(call, as_float(np.zeros(len(members))), as_float(np.zeros(problem._layout.size)))
    except Exception as error:
        if _is_about_tracing(error):
            raise TypeError(UNTRACEABLE_FORMULA) from error
        raise
    return Formula(reads, program, members, names[0])


def maximum_of(
    problem: Problem, reader: Reader | None, inputs: Any, members: tuple[Name, ...], takes: Takes | None = None
) -> Formula | None:
    """The reader, if JAX can trace it, and it or the solver takes a maximum or a minimum."""
    function = reader.wanted if reader and callable(reader.wanted) else None
    if not (takes or function) or len(members) < 2:
        return None
    reads: Any = Reads.of(inputs, tuple(range(inputs.size)))
    if function is None:
        return formula_of(problem, reader, reads, members, takes)
    for attempt in reader, Reader(_with_numpy_as_jax(function)):
        try:
            formula = formula_of(problem, attempt, reads, members, takes)
        except Exception:  # a black box's may be any Python. It is then run on numbers, and any fault shows there
            continue
        steps = set(steps_of(formula.program.code.jaxpr, [True, False]))
        return formula if steps & _EXTREMES and not steps & _TESTS_FOR_NAN else None
    return None


def with_formula(asked: "Question", members: tuple[Name, ...]) -> "Question":
    """The question with its formula, if it has one, and its starting runs with the solver's outputs."""
    task, method, reader = asked.task, asked.method, asked.goal.reader
    formula: Formula | None = None
    if task.reads is not None:
        _require_enough(asked, members)
        formula = formula_of(asked.problem, reader, task.reads, members, asked.takes)
    elif asked.takes:
        formula = maximum_of(asked.problem, reader, task.inputs, members, asked.takes)
    elif isinstance(method, ActiveLearning) and not (method.gradients and len(members) * task.dimension > _MOST_SLOPES):
        is_complete = asked.earlier_outputs is None or set(members) <= set(asked.earlier_outputs.names)
        # A traced study could not go back to the maximum alone, and would compile for much longer.
        is_wanted = (
            is_complete and asked.learns_members is not False and (not is_tracing() or len(members) > MAX_OUTPUTS)
        )
        formula = maximum_of(asked.problem, reader, task.inputs, members) if is_wanted else None
    if formula is None:
        return asked._replace(takes=None)
    asked, runs = asked._replace(task=replace(task, formula=formula)), asked.runs
    earlier = asked.earlier_outputs.aligned(members) if asked.earlier_outputs else np.zeros((0, len(members)))
    earlier = asked.earlier_members[1] if asked.takes and asked.earlier_members else earlier
    slopes: Any = None
    if method._keeps_gradients:
        slopes, kept = np.full((*earlier.shape, formula.reads.inputs.dimension), np.nan), asked.earlier_slopes
        if kept is not None and asked.earlier_outputs and asked.earlier_outputs.names == members:
            slopes = kept
    counts = runs.size, runs.calls, runs.iterations
    told = runs_from(
        asked,
        runs.u[: len(earlier)],
        Responses(as_float(earlier), None if slopes is None else as_float(slopes)),
        *counts,
    )
    return asked._replace(runs=told._resized(len(runs.y)))


def _require_enough(asked: "Question", members: tuple[Name, ...]) -> None:
    """An output that the starting runs lack would pass for one that failed."""
    if (earlier := asked.earlier_outputs) is None or set(members) <= set(earlier.names):
        return
    if earlier.is_vector:
        raise ValueError(f"start has {len(earlier.names)} unnamed outputs a run, and the model gives {len(members)}")
    formula_of(asked.problem, asked.goal.reader, asked.task.reads, earlier.names)  # raises, with the name


def runs_from(asked: "Question", u: Array, responses: Responses, *counts: Any) -> Runs:
    """The log of runs whose solver's outputs are known."""
    values, outputs, gradients = asked.task.formula.of_runs(asked.task._signs, u, responses)
    runs = runs_of(asked.task, u, values, *counts) if len(u) else asked.runs._resized(0)
    return runs._replace(
        outputs=outputs, gradients=gradients, responses=responses if asked.method._keeps_responses else None
    )


class AtTheMedian(Reader):
    """What a Composite's question reads from the solver's outputs if all the inputs are at their medians.

    The journal needs no more: whether a run has the outputs that are needed, and roughly which runs are decisive.
    """

    @classmethod
    def of(cls, problem: Problem, reader: Reader | None, reads: Reads) -> "AtTheMedian":
        formulas: dict[tuple[Name, ...], Formula] = {}

        def read(columns: Columns) -> Any:
            if columns.names not in formulas:
                formulas[columns.names] = formula_of(problem, reader, reads, columns.names)
            rows = np.asarray(columns.values).reshape(-1, len(columns.names))
            values = np.array([_at_the_median(formulas[columns.names], as_float(row)) for row in rows])
            return values if columns.values.ndim > 1 else values[0]

        return cls(read)

    def __call__(self, columns: Columns) -> Any:
        return self.wanted(columns)  # type: ignore[operator]


@compiled
def _at_the_median(formula: Formula, y: Array) -> Array:
    return formula.of_runs(as_float(1), jnp.zeros((1, formula.reads.whole.dimension)), Responses(y[None]))[0][0]


class _Dispatching(np.lib.mixins.NDArrayOperatorsMixin):
    """A traced array on which NumPy's functions are those of jax.numpy."""

    def __init__(self, value: Array) -> None:
        self.value = value

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **keywords: Any) -> Any:
        return _dispatched(getattr(getattr(jnp, ufunc.__name__), method))(*arguments, **keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return _dispatched(getattr(jnp, function.__name__))(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.value, name)
        return _dispatched(found) if callable(found) else found

    def __getitem__(self, index: Any) -> Any:
        return _Dispatching(self.value[index])

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Any:
        return map(_Dispatching, self.value)

    def __bool__(self) -> bool:
        return bool(self.value)  # raises, as it must: a branch on it cannot be traced


def _unwrapped(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.value if isinstance(leaf, _Dispatching) else leaf, tree)


def _dispatched(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments, **keywords: _Dispatching(function(*_unwrapped(arguments), **_unwrapped(keywords)))


def _with_numpy_as_jax(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda outputs: _unwrapped(function(jax.tree.map(_Dispatching, outputs)))
