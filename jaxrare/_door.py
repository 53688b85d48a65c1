"""Between the user's terms and a method's: checked arguments on the way in, a `Result` on the way out."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxrare._numerics import as_float, as_int, is_single_precision, is_traced, pad_rows
from jaxrare._problem import Problem, Simulator, StochasticProblem, input_labels
from jaxrare._result import ConvergenceWarning, Design, Result
from jaxrare._status import Status
from jaxrare.inputs import InputMap, input_map
from jaxrare.methods._base import NEGLIGIBLE, Method, Outcome, Runs, Task, first_status
from jaxrare.methods._loop import MAX_CALLS

_FAILED_SIDES = {"failure": -1, "exclude": 0, "safe": 1}
_Labels = tuple[str, str, str, str, tuple[str, ...] | None]


class Question(NamedTuple):
    """A checked question, ready for a driver."""

    problem: Problem
    method: Method
    label: str
    key: Array
    level: Array
    task: Task
    runs: Runs
    valid: Array
    """False if a traced argument is invalid. A concrete one has raised."""


def pose(question: str, key: Array, problem: Problem, level: Any, method: Method, start: Any) -> Question:
    if isinstance(method, type) or not isinstance(method, Method):
        raise TypeError(f"method must be a method's settings, such as jaxrare.ActiveKriging(), not {method!r}")
    key, level = checked_key(key), checked_level(question, level)
    inputs = input_map(problem.inputs, problem.correlation)
    # A surrogate asks for no derivative, so a black box can share its compiled steps with JAX models.
    traceable = method._learns or not isinstance(problem.model, Simulator)
    task, valid = _lower_tail_task(question, problem.tail, problem.on_failure, traceable, inputs, level)
    if isinstance(problem, StochasticProblem):
        key, noise_key = jax.random.split(key)
        task = replace(task, noise=jax.random.bits(noise_key, (2,), jnp.uint32))
    method._check(task)
    label = repr(method)
    method, task = method._bind(problem, task)
    if is_single_precision():
        warnings.warn(
            "jaxrare is running in float32, which limits a surrogate's accuracy. For float64, start with "
            'jax.config.update("jax_enable_x64", True)',
            stacklevel=1,  # one place, so Python shows it once
        )
    if start is None:
        return Question(
            problem,
            method,
            label,
            key,
            level,
            task,
            Runs.empty(method._most_calls(task), task.dimension),
            valid,
        )
    if not method._learns:
        raise ValueError(f"{type(method).__name__} cannot use start=: only the kriging methods learn from earlier runs")
    runs = _start_runs(start, problem._names, task, method._most_calls(task))
    return Question(problem, method, label, key, level, task, runs, valid & jnp.isfinite(runs.u).all())


def checked_key(key: Any) -> Array:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    if dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or shape != ():
        raise TypeError("the first argument must be one random key, such as jax.random.key(0); for many, use replicate")
    return key


def checked_level(question: str, level: Any) -> Array:
    name, rule = ("alpha", "between 0 and 1, exclusive") if question == "quantile" else ("threshold", "finite")
    if isinstance(level, str | None) or np.ndim(level) != 0:
        raise ValueError(f"{name} must be one number, not {level!r}; for several, use jax.vmap")
    if not is_traced(level) and not (0 < float(level) < 1 if question == "quantile" else np.isfinite(level)):
        raise ValueError(f"{name} must be {rule}, not {level}")
    return as_float(level)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _lower_tail_task(
    question: str, tail: str, on_failure: str, traceable: bool, inputs: InputMap, level: Array
) -> tuple[Task, Array]:
    sign, side = as_float(1 if tail == "lower" else -1), as_int(_FAILED_SIDES[on_failure])
    if question == "probability":
        return Task(question, traceable, inputs, sign * level, sign, side), jnp.isfinite(
            level
        ) & inputs._validity().all()
    turn = as_int(jnp.where(level > 0.5, -1, 1))  # the rare side of such a quantile is the other tail
    task = Task(question, traceable, inputs, jnp.minimum(level, 1 - level), turn * sign, turn * side)
    return task, (level > 0) & (level < 1) & inputs._validity().all()


def as_points(caller: str, x: Any, names: tuple[str, ...] | None, count: int, y: Any) -> Any:
    """An array (n, d) from such an array, a dict of columns or a data frame, checked against the outputs."""
    xp: Any = jnp if is_traced(x) else np
    if hasattr(x, "keys"):
        if names is None or not set(names) <= set(x.keys()):
            raise ValueError(f"{caller} has the inputs {list(x.keys())}, and the problem has {names or 'a list'}")
        x = xp.column_stack([xp.asarray(x[name]) for name in names])
    x = xp.asarray(x)
    x = x.reshape(-1, count) if x.ndim < 2 and count in (1, x.size) else x
    if y.ndim != 1 or x.shape != (len(y), count):
        raise ValueError(f"{caller} needs x of shape (n, {count}) and y of shape (n,), not {x.shape} and {y.shape}")
    return x


def _start_runs(start: Any, names: tuple[str, ...] | None, task: Task, most_calls: int) -> Runs:
    counts: tuple[Any, ...]
    if isinstance(start, Result):
        (x, y), counts = start.design, (start._size, start.calls, start.iterations)
        x = dict(zip(start.names, x.T, strict=True)) if names and start.names else x
    elif isinstance(start, tuple | list) and len(start) == 2:
        (x, y), counts = start, (np.size(start[1]), 0, 0)
    else:
        raise TypeError("start must be a Result, or earlier runs as a pair (x, y)")
    y = as_float(y)
    x = as_float(as_points("start", x, names, task.dimension, y))
    used = jnp.arange(len(y)) < counts[0]
    u = jnp.where(used[:, None], task.inputs.to_standard(x), 0)
    if not is_traced(u) and not np.isfinite(u).all():
        row, column = np.argwhere(~np.isfinite(u))[0]
        label = input_labels(names, task.dimension)[column]
        raise ValueError(f"start: row {row} has {x[row, column]} for {label}, which its distribution cannot give")
    return _with_room(Runs(u, jnp.where(used, task.sign * y, jnp.nan), *map(as_int, counts)), most_calls)


def with_earlier_runs(asked: Question, x: np.ndarray, y: np.ndarray) -> Runs:
    """The question's starting runs, and more that the study has already paid for."""
    runs, size = asked.runs, int(asked.runs.size)
    u = jnp.concatenate([runs.u[:size], asked.task.inputs.to_standard(x)])
    outputs = jnp.concatenate([runs.y[:size], asked.task.sign * as_float(y)])
    joined = Runs(u, outputs, runs.size + len(y), runs.calls + len(y), runs.iterations + 1)
    return _with_room(joined, asked.method._most_calls(asked.task))


def _with_room(runs: Runs, most_calls: int) -> Runs:
    traced = is_traced((runs.size, runs.calls))
    if not traced and runs.size > MAX_CALLS:
        raise ValueError(
            f"there are {runs.size} earlier runs; a surrogate takes at most {MAX_CALLS}. Keep those nearest the tail"
        )
    brought = len(runs.y) if traced else int(runs.size) - int(runs.calls)
    # Rounding the capacity up lets starts of similar size share a compilation.
    spare = max(most_calls + -(-brought // 128) * 128 - len(runs.y), 0)
    return runs._replace(
        u=pad_rows(runs.u, len(runs.y) + spare), y=jnp.pad(runs.y, (0, spare), constant_values=jnp.nan)
    )


def report(asked: Question, outcome: Outcome, runs: Runs) -> Result:
    problem = asked.problem
    labels = asked.task.question, asked.label, problem.tail, problem.on_failure, problem._names
    return _result(labels, asked.level, asked.task, asked.valid, outcome, runs)


@partial(jax.jit, static_argnums=0)
def _result(labels: _Labels, level: Array, task: Task, valid: Array, outcome: Outcome, runs: Runs) -> Result:
    rarity = task.level if task.is_quantile else outcome.estimate
    out_of_reach = ndtr(-task.inputs._reach()) > NEGLIGIBLE * rarity
    answered = (outcome.status == Status.CONVERGED) | (outcome.status == Status.EVENT_NOT_SEEN)
    status = first_status(
        (~valid, Status.INVALID_ARGUMENT),
        ((runs.size > 0) & (runs.failed.sum() == runs.size), Status.ALL_CALLS_FAILED),
        (answered & ~jnp.isfinite(outcome.estimate), Status.NUMERICAL_BREAKDOWN),
        (out_of_reach & (answered | (outcome.status == Status.PLATEAU)), Status.TAIL_OUT_OF_REACH),
        otherwise=outcome.status,
    )
    void = jnp.isin(status, as_int([Status.INVALID_ARGUMENT, Status.ALL_CALLS_FAILED, Status.NUMERICAL_BREAKDOWN]))

    def turned_back(estimate: Array, interval: Array) -> dict[str, Array]:
        if task.is_quantile:
            estimate, interval = (
                task.sign * estimate,
                jnp.where(task.sign > 0, interval, -interval[..., ::-1]),
            )
        poison = jnp.where(void, jnp.nan, 1)  # a factor, so that derivatives are NaN too
        return {"estimate": poison * estimate, "interval": poison * interval}

    answer = turned_back(outcome.estimate, outcome.interval)
    history = outcome.history or {
        "calls": runs.calls[None],
        "estimate": outcome.estimate[None],
        "interval": outcome.interval[None],
    }
    design = Design(jnp.where(runs.used[:, None], task.inputs.to_physical(runs.u), jnp.nan), task.sign * runs.y)
    return Result(
        *labels,
        level=level,
        estimate=answer["estimate"],
        interval=answer["interval"],
        calls=runs.calls,
        failed_calls=as_int(runs.failed.sum()),
        iterations=runs.iterations,
        status=status,
        details=outcome.details,
        _design=design,
        _size=runs.size,
        _history=history | turned_back(history["estimate"], history["interval"]),
        _task=replace(task, guide=None),
        _evidence=outcome.evidence,
    )


def warn_if_unconverged(question: str, status: Array, stacklevel: int) -> None:
    if not is_traced(status) and (found := Status(int(status))) != Status.CONVERGED:
        warnings.warn(
            f"The {question} is not converged ({found.name}). {found.message}",
            ConvergenceWarning,
            stacklevel + 1,
        )
