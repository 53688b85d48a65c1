"""Other levels from a finished result, with no model call."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrare._core.compilation import compiled, stepwise
from jaxrare._core.control import each, is_tracing
from jaxrare._core.no_derivative import refusing_derivative
from jaxrare._core.numerics import as_float, is_traced, tiny
from jaxrare._engine.derivatives import change_of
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

_NO_MODEL = (
    "this derivative of exceedance needs the model, which a result leaves behind when it passes through jit, vmap or "
    "verify. Make the study and call exceedance in one function, and transform that"
)


class Exceedance(NamedTuple):
    """Points of the curve: the output passes ``threshold`` with ``probability``."""

    threshold: Array
    probability: Array
    interval: Array
    """95%, with a last axis of 2, for whichever of the two was estimated."""


class _Fitted(NamedTuple):
    runs: Runs
    surrogate: Any

    def _view(self, task: Task) -> "_Fitted":
        return self


def exceedance(
    result: Result, threshold: ArrayLike | Event | None = None, *, alpha: ArrayLike | None = None, output: Any = None
) -> Exceedance:
    """Probabilities at other thresholds, or quantiles at other levels, from a result's surrogate or weighted runs.

    With neither, the quantiles from 0.5 down to a hundredth of the result's own level. The intervals
    widen away from that level, since the runs were not made there. A result that is not converged warns again.
    What it estimates can be differentiated, as a study's estimate can.

    Args:
        threshold: for a model of several outputs, it may be any `Event` on them.
        output: the output that the curve is of, as in `quantile`. Its tail is that of its leading limit in the result's
            event, or else the result's. For a system it is by default the mode with the largest share.
    """
    if threshold is not None and alpha is not None:
        raise ValueError("give threshold or alpha, not both")
    evidence, result = evidence_of(result, "exceedance", TangentPlane), result._of_tail
    if (model := vars(result).get("_model")) is None:
        result = replace(result, estimate=refusing_derivative(_NO_MODEL, result.estimate))
    if threshold is None and alpha is None:
        own = result.level if result.question == "quantile" else result.estimate
        alpha = jnp.geomspace(0.5, jnp.where(own > 0, jnp.minimum(own, 0.1), 1e-9) / 100, 24)
    question, asked = ("quantile", alpha) if threshold is None else ("probability", threshold)
    if isinstance(asked, Event) or output is not None or result._task.system is not None:
        goal = _other_goal(result, question, asked, output)
        task, evidence = _seen_anew(result, question, goal, model is not None)
        model = model and model.reading(goal.reader, task.inputs.size) if task.noise is None else None
        tail, levels = goal.tail, goal.level if isinstance(asked, Event) else as_float(asked)
    else:
        task, tail, levels = replace(result._task, question=question), result.tail, as_float(asked)
    task = task if model is None else replace(task, is_continuous=vars(result)["_model"].informing(task).is_continuous)
    for level in () if is_traced(levels) else np.ravel(levels):
        checked_level(question, level)
    found = _read(task, model, evidence, as_float(1 if tail == "lower" else -1), levels.ravel(), result.converged)
    warn_if_unconverged(result.question, result.status, stacklevel=2)
    estimate, interval = jax.tree.map(lambda part: jnp.where(is_void(result), jnp.nan, 1) * part, found)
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


def _seen_anew(result: Result, question: str, goal: Goal, has_model: bool) -> tuple[Task, Any]:
    """The task of another goal, and evidence for it: a mode's surrogate, or the runs, reweighted or to be fitted."""
    assert goal.reader and result.outputs
    task, _ = task_of(question, goal, result.on_failure, True, result._task.inputs)
    is_a_mode = result._task.system and goal.mode is None and goal.reader.wanted in result._task.system.outputs
    if is_a_mode and result.surrogate is not None:
        return task, result.surrogate._mode(leading_mode(result, goal.reader.wanted))
    values = task._signs * as_float(goal.reader(Columns(result.outputs, result._design.y)))
    values = values if has_model else refusing_derivative(_NO_MODEL, values)
    sample = result._evidence if isinstance(result._evidence, WeightedRuns) else None
    runs = lax.stop_gradient(runs_of(task, None if sample else result._evidence._u, values, *[result._size] * 3))  # type: ignore[arg-type]
    task = replace(task._with_scales(runs), noise=result._task.noise)
    if sample and task.system and not has_model:  # as `change_of` wants it
        first = jnp.maximum(runs.size - len(sample.y), 0)
        sample = sample._replace(u=lax.dynamic_slice_in_dim(runs.modes, first, len(sample.y)))
    return task, sample.with_outputs(runs.y, runs.size) if sample else runs


@stepwise
def _read(task: Task, model: Any, evidence: Any, tail: Array, levels: Array, converged: Array) -> tuple[Array, Array]:
    turned = task.sign != tail  # the study of a quantile above 1/2 ran in the other tail
    levels = jnp.where(turned, 1 - levels, levels) if task.is_quantile else task.sign * levels
    fixed, evidence, at = lax.stop_gradient((task, evidence, levels))
    if isinstance(evidence, WeightedRuns):
        if not task.is_quantile:  # a tie is in neither tail, so the complement must hold it
            at = jnp.where(turned, jnp.maximum(jnp.nextafter(at, jnp.inf), at + tiny()), at)
        estimate, interval = _from_sample(fixed, evidence, at)
    else:
        is_own = not isinstance(evidence, Runs)
        evidence = evidence if is_own else _Fitted(*fitted(fixed, evidence))
        runs, surrogate = evidence._view(fixed)
        estimate, interval = each(
            lambda level: reread(replace(fixed, level=level), runs, surrogate, converged & is_own)[:2], at
        )
    if is_tracing():
        change = lax.map(lambda level: change_of(replace(task, level=level), model, evidence), levels)
        estimate, interval = estimate + change, interval + change[:, None]
    if task.is_quantile:
        return task.sign * estimate, jnp.sort(task.sign * interval)
    return jnp.where(turned, 1 - estimate, estimate), jnp.where(turned, 1 - interval[:, ::-1], interval)


@compiled
def _from_sample(task: Task, sample: WeightedRuns, levels: Array) -> tuple[Array, Array]:
    return lax.map(lambda level: sample.outcome(replace(task, level=level))[:2], levels)
