"""Between the user's terms and a method's: checked arguments on the way in, a `Result` on the way out."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxrare._numerics import as_float, as_int, is_single_precision, is_traced, pad_rows
from jaxrare._problem import Problem, input_labels
from jaxrare._result import ConvergenceWarning, Design, Result
from jaxrare._status import Status
from jaxrare.inputs import InputMap, input_map
from jaxrare.methods._base import NEGLIGIBLE, Method, Outcome, Runs, Task, first_status

_FAILED_SIDES = {"failure": -1, "exclude": 0, "safe": 1}


class Question(NamedTuple):
    """A checked question, ready for a driver."""

    problem: Problem
    method: Method
    key: Array
    level: Array
    task: Task
    runs: Runs
    valid: Array
    """False if a traced argument is invalid. A concrete one has raised."""


def pose(question: str, key: Array, problem: Problem, level: Any, method: Method, start: Any, traceable: bool) -> Question:
    if isinstance(method, type) or not isinstance(method, Method):
        raise TypeError(f"method must be a method's settings, such as jaxrare.ActiveKriging(), not {method!r}")
    key, level = _checked_key(key), checked_level(question, level)
    inputs = input_map(problem.inputs, problem.correlation)
    task, valid = lower_tail_task(question, problem.tail, problem.on_failure, traceable, inputs, level)
    method._check(task)
    if is_single_precision():
        warnings.warn(
            "jaxrare is running in float32, which limits a surrogate's accuracy. For float64, start with "
            'jax.config.update("jax_enable_x64", True)',
            stacklevel=1,  # one place, so Python shows it once
        )
    if start is None:
        return Question(problem, method, key, level, task, Runs.empty(method._most_calls(task), task.dimension), valid)
    if not method._learns:
        raise ValueError(f"{type(method).__name__} cannot use start=: only the kriging methods learn from earlier runs")
    runs = _earlier_runs(start, problem._names, task, method._most_calls(task))
    return Question(problem, method, key, level, task, runs, valid & jnp.isfinite(runs.u).all())


def _checked_key(key: Any) -> Array:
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
def lower_tail_task(
    question: str, tail: str, on_failure: str, traceable: bool, inputs: InputMap, level: Array
) -> tuple[Task, Array]:
    sign, side = as_float(1 if tail == "lower" else -1), as_int(_FAILED_SIDES[on_failure])
    if question == "probability":
        return Task(question, traceable, inputs, sign * level, sign, side), jnp.isfinite(level) & inputs._validity().all()
    turn = as_int(jnp.where(level > 0.5, -1, 1))  # the rare side of such a quantile is the other tail
    task = Task(question, traceable, inputs, jnp.minimum(level, 1 - level), turn * sign, turn * side)
    return task, (level > 0) & (level < 1) & inputs._validity().all()


def _earlier_runs(start: Any, names: tuple[str, ...] | None, task: Task, most_calls: int) -> Runs:
    count = task.dimension
    if isinstance(start, Result):
        (x, y), size, calls, iterations = start.design, start._size, start.calls, start.iterations
        if names and start.names:
            x = dict(zip(start.names, x.T, strict=True))
    elif isinstance(start, tuple | list) and len(start) == 2:
        (x, y), size, calls, iterations = start, None, 0, 0
    else:
        raise TypeError("start must be a Result, or earlier runs as a pair (x, y)")
    if hasattr(x, "keys"):
        if names is None or not set(names) <= set(x.keys()):
            raise ValueError(f"start has the inputs {list(x.keys())}, and the problem has {names or 'a list'}")
        x = jnp.stack([as_float(x[name]) for name in names], axis=-1)
    x, y = as_float(x), as_float(y)
    x = x[:, None] if x.ndim == count == 1 else x
    if y.ndim != 1 or x.shape != (len(y), count):
        raise ValueError(f"start needs x of shape (n, {count}) and y of shape (n,), not {x.shape} and {y.shape}")
    size = len(y) if size is None else size
    brought = len(y) if is_traced((size, calls)) else int(size) - int(calls)
    if brought > 2000:
        raise ValueError(f"start has {brought} runs; a surrogate takes at most 2000. Keep those nearest the tail")
    # Rounding the capacity up lets starts of similar size share a compilation.
    capacity = max(most_calls + -(-brought // 128) * 128, len(y))
    used = jnp.arange(len(y)) < size
    u = jnp.where(used[:, None], task.inputs.to_standard(x), 0)
    if not is_traced(u) and np.isnan(u).any():
        row, column = np.argwhere(np.isnan(u))[0]
        label = input_labels(names, count)[column]
        raise ValueError(f"start: row {row} has {x[row, column]} for {label}, which its distribution cannot give")
    y = jnp.pad(jnp.where(used, task.sign * y, jnp.nan), (0, capacity - len(y)), constant_values=jnp.nan)
    return Runs(pad_rows(u, capacity), y, as_int(size), as_int(calls), as_int(iterations))


def report(asked: Question, outcome: Outcome, runs: Runs) -> Result:
    problem = asked.problem
    labels = asked.task.question, repr(asked.method), problem.tail, problem.on_failure, problem._names
    return _result(labels, asked.level, asked.task, asked.valid, outcome, runs)


@partial(jax.jit, static_argnums=0)
def _result(labels: tuple[Any, ...], level: Array, task: Task, valid: Array, outcome: Outcome, runs: Runs) -> Result:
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
            estimate, interval = task.sign * estimate, jnp.where(task.sign > 0, interval, -interval[..., ::-1])
        return {"estimate": jnp.where(void, jnp.nan, estimate), "interval": jnp.where(void, jnp.nan, interval)}

    answer = turned_back(outcome.estimate, outcome.interval)
    history = outcome.history or {"calls": runs.calls[None], "estimate": outcome.estimate[None], "interval": outcome.interval[None]}
    design = Design(jnp.where(runs.used[:, None], task.inputs.to_physical(runs.u), jnp.nan), task.sign * runs.y)
    return Result(
        *labels,
        level=level,
        **answer,
        calls=runs.calls,
        failed_calls=as_int(runs.failed.sum()),
        iterations=runs.iterations,
        status=status,
        details=outcome.details,
        _design=design,
        _size=runs.size,
        _history=history | turned_back(history["estimate"], history["interval"]),
        _evidence=outcome.evidence,
    )


def warn_if_unconverged(result: Result, stacklevel: int) -> None:
    if not is_traced(result.status) and int(result.status) != Status.CONVERGED:
        name = Status(int(result.status)).name
        warnings.warn(f"The {result.question} is not converged ({name}). {result.message}", ConvergenceWarning, stacklevel + 1)
