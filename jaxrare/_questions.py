"""The two questions."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from tqdm import tqdm

from jaxrare import _drivers
from jaxrare._door import Question, pose, report, warn_if_unconverged
from jaxrare._model import TracedModel
from jaxrare._numerics import is_traced
from jaxrare._problem import Problem
from jaxrare._result import Result
from jaxrare.methods._active_kriging import ActiveKriging
from jaxrare.methods._base import Batch, Method, Outcome, Runs


def quantile(key: Array, problem: Problem, alpha: ArrayLike, *, method: Method | None = None, start: Any = None) -> Result:
    """The output that is passed with probability ``alpha``, in the problem's tail.

    It works under `jit`, `vmap` and `grad`. Outside them, bad arguments raise before any model
    call and an unconverged result warns. Inside them, `Result.status` says what happened.

    Args:
        key: a JAX random key. The same key gives the same result.
        method: by default `ActiveKriging`.
        start: for a kriging method, earlier runs ``(x, y)``, with x of shape (n, d) or a dict of
            columns, or a `Result` to go on from.
    """
    return _answer("quantile", key, problem, alpha, method, start)


def probability(
    key: Array, problem: Problem, threshold: ArrayLike, *, method: Method | None = None, start: Any = None
) -> Result:
    """The probability that the output is beyond ``threshold``, in the problem's tail. See `quantile`."""
    return _answer("probability", key, problem, threshold, method, start)


def _answer(question: str, key: Array, problem: Problem, level: ArrayLike, method: Method | None, start: Any) -> Result:
    if not isinstance(problem, Problem):
        raise TypeError(f"the second argument must be a jaxrare.Problem, not {type(problem).__name__}")
    asked = pose(question, key, problem, level, ActiveKriging() if method is None else method, start, True)
    model = TracedModel.of(problem)
    arguments = asked.key, asked.task, model, asked.runs, asked.valid
    if asked.method._learns and not is_traced((arguments, jnp.zeros(()))):
        # Stepping from Python shows progress, heeds Ctrl-C, and compiles the steps once for all models.
        outcome, runs = _step_through(asked, lambda batch: model.evaluate(asked.task, batch))
    else:
        outcome, runs = _drivers.compiled(asked.method, *jax.lax.stop_gradient(arguments))
    result = report(asked, outcome, runs)
    warn_if_unconverged(result, stacklevel=3)
    return result


def _step_through(asked: Question, evaluate: Callable[[Batch], tuple[Array, ...]]) -> tuple[Outcome, Runs]:
    steps = _drivers.steps(asked.method, asked.key, asked.task, asked.runs)
    outputs = None
    with tqdm(desc=type(asked.method).__name__, unit=" calls", leave=False, disable=None, file=sys.stderr) as bar:
        while True:
            try:
                batch, (_, runs) = steps.send(outputs)
            except StopIteration as end:
                states, runs = end.value
                return _drivers.finish(asked.method, asked.task, states, runs), runs
            bar.update(int(runs.calls) - bar.n)
            outputs = evaluate(batch)
