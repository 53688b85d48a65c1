"""Other levels from a finished result, with no model call."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrare._core.compilation import compiled, stepwise
from jaxrare._core.control import each
from jaxrare._core.numerics import as_float, is_traced, tiny
from jaxrare._engine.report import warn_if_unconverged
from jaxrare._engine.start import runs_of
from jaxrare._engine.validation import Goal, checked_level, goal_of, task_of
from jaxrare.analysis._evidence import evidence_of, is_void
from jaxrare.methods._reuse import fitted, reread
from jaxrare.methods.form._form import TangentPlane
from jaxrare.methods.sampling._sample import WeightedRuns
from jaxrare.problem._event import Event
from jaxrare.problem._outputs import Columns
from jaxrare.problem._result import Result
from jaxrare.problem._runs import Runs
from jaxrare.problem._task import Task


class Exceedance(NamedTuple):
    """Points of the curve: the output passes ``threshold`` with ``probability``."""

    threshold: Array
    probability: Array
    interval: Array
    """95%, with a last axis of 2, for whichever of the two was estimated."""


def exceedance(
    result: Result, threshold: ArrayLike | Event | None = None, *, alpha: ArrayLike | None = None, output: Any = None
) -> Exceedance:
    """Probabilities at other thresholds, or quantiles at other levels, from a result's surrogate or weighted runs.

    With neither, the quantiles from 0.5 down to a hundredth of the result's own level. The intervals
    widen away from that level, since the runs were not made there. A result that is not converged warns again.

    Args:
        threshold: for a model of several outputs, it may be any `Event` on them.
        output: the output that the curve is of, as in `quantile`. Its tail is that of its leading limit in the result's
            event, or else the result's. For a system it is by default the mode with the largest share.
    """
    if threshold is not None and alpha is not None:
        raise ValueError("give threshold or alpha, not both")
    evidence = evidence_of(result, "exceedance", TangentPlane)
    if threshold is None and alpha is None:
        own = result.level if result.question == "quantile" else result.estimate
        alpha = jnp.geomspace(0.5, jnp.where(own > 0, jnp.minimum(own, 0.1), 1e-9) / 100, 24)
    question, asked = ("quantile", alpha) if threshold is None else ("probability", threshold)
    if isinstance(asked, Event) or output is not None or result._task.system is not None:
        goal = _other_goal(result, question, asked, output)
        task, evidence = _seen_anew(result, question, goal)
        tail, levels = goal.tail, goal.level if isinstance(asked, Event) else as_float(asked)
    else:
        task, tail, levels = replace(result._task, question=question), result.tail, as_float(asked)
    for level in () if is_traced(levels) else np.ravel(levels):
        checked_level(question, level)
    found = _read(task, evidence, as_float(1 if tail == "lower" else -1), levels.ravel(), result.converged)
    warn_if_unconverged(result.question, result.status, stacklevel=2)
    estimate, interval = jax.tree.map(lambda part: jnp.where(is_void(result), jnp.nan, part), found)
    estimate, interval = estimate.reshape(levels.shape), interval.reshape(*levels.shape, 2)
    if question == "quantile":
        return Exceedance(estimate, levels, interval)
    return Exceedance(levels if task.system is None else task.system.thresholds, estimate, interval)


def leading_mode(result: Result, output: Any = None) -> int:
    """The one with the largest share, of all or among those of an output."""
    modes = [mode for mode, name in enumerate(result._task.system.outputs) if output in (None, name)]
    if len(modes) == 1:
        return modes[0]
    if is_traced(result):
        raise ValueError("under a transformation, say what is meant of a system, with an event or output=")
    return max(modes, key=lambda mode: float(result._modes["share"][mode]))


def _other_goal(result: Result, question: str, asked: Any, output: Any) -> Goal:
    if result.outputs is None:
        raise ValueError("this result's model has one output, so it takes neither an event nor output=")
    if isinstance(asked, Event):
        return goal_of(question, asked, output, result.tail)
    tail, system = result.tail, result._task.system
    if system is not None and (output is None or output in system.outputs):
        mode = leading_mode(result, output)
        output, tail = system.outputs[mode], system.tails[mode]
    return goal_of(question, 0.5, output, tail)


def _seen_anew(result: Result, question: str, goal: Goal) -> tuple[Task, Any]:
    """The task of another goal, and evidence for it: a mode's surrogate, or the runs, reweighted or to be fitted."""
    assert goal.reader and result.outputs
    task, _ = task_of(question, goal, result.on_failure, True, result._task.inputs)
    is_a_mode = result._task.system and goal.mode is None and goal.reader.wanted in result._task.system.outputs
    if is_a_mode and result.surrogate is not None:
        return task, result.surrogate._mode(leading_mode(result, goal.reader.wanted))
    values = task._signs * as_float(goal.reader(Columns(result.outputs, result._design.y)))
    is_sample = isinstance(result._evidence, WeightedRuns)
    runs = runs_of(task, None if is_sample else result._evidence._u, values, *[result._size] * 3)  # type: ignore[arg-type]
    return task, result._evidence.with_outputs(runs.y, runs.size) if is_sample else runs


@stepwise
def _read(task: Task, evidence: Any, tail: Array, levels: Array, converged: Array) -> tuple[Array, Array]:
    turned = task.sign != tail  # the study of a quantile above 1/2 ran in the other tail
    levels = jnp.where(turned, 1 - levels, levels) if task.is_quantile else task.sign * levels
    if isinstance(evidence, WeightedRuns):
        if not task.is_quantile:  # a tie is in neither tail, so the complement must hold it
            levels = jnp.where(turned, jnp.maximum(jnp.nextafter(levels, jnp.inf), levels + tiny()), levels)
        estimate, interval = _from_sample(task, evidence, levels)
    else:
        is_own = not isinstance(evidence, Runs)
        runs, surrogate = evidence._view() if is_own else fitted(task, evidence)
        estimate, interval = each(
            lambda level: reread(replace(task, level=level), runs, surrogate, converged & is_own)[:2], levels
        )
    if task.is_quantile:
        return task.sign * estimate, jnp.sort(task.sign * interval)
    return jnp.where(turned, 1 - estimate, estimate), jnp.where(turned, 1 - interval[:, ::-1], interval)


@compiled
def _from_sample(task: Task, sample: WeightedRuns, levels: Array) -> tuple[Array, Array]:
    return lax.map(lambda level: sample.outcome(replace(task, level=level))[:2], levels)
