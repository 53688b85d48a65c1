"""More answers from a finished result, with no model call."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrare._code_memory import make_room
from jaxrare._door import checked_level
from jaxrare._keys import light_key
from jaxrare._numerics import as_float, is_traced, ratio
from jaxrare._result import Result
from jaxrare.inputs._families import FAMILIES
from jaxrare.inputs._marginal import Marginal
from jaxrare.methods._active_kriging import read_surrogate
from jaxrare.methods._base import Task
from jaxrare.methods._boundary import find_boundary, physical_gradients
from jaxrare.methods._form import TangentPlane
from jaxrare.methods._sample import WeightedRuns


class Exceedance(NamedTuple):
    """Points of the curve: the output passes ``threshold`` with ``probability``."""

    threshold: Array
    probability: Array
    interval: Array
    """95%, with a last axis of 2, for whichever of the two was estimated."""


class Sensitivities(NamedTuple):
    """Keyed by the inputs' names, or by their positions if they were a list."""

    importance: dict[Any, Array]
    """Each input's share of the squared normal to the limit state, averaged over it. They sum to 1."""
    derivatives: dict[Any, dict[str, Array]]
    """Of the estimate, with respect to each parameter of each input's distribution, by numpyro's names."""


def exceedance(result: Result, threshold: ArrayLike | None = None, *, alpha: ArrayLike | None = None) -> Exceedance:
    """Probabilities at other thresholds, or quantiles at other levels, from a result's surrogate or weighted runs.

    With neither, the quantiles from 0.5 down to a hundredth of the result's own level. The intervals
    widen away from that level, since the runs were not made there.
    """
    if threshold is not None and alpha is not None:
        raise ValueError("give threshold or alpha, not both")
    evidence = evidence_of(result, "exceedance", TangentPlane)
    if threshold is None and alpha is None:
        own = result.level if result.question == "quantile" else result.estimate
        alpha = jnp.geomspace(0.5, jnp.where(own > 0, jnp.minimum(own, 0.1), 1e-9) / 100, 24)
    question, levels = ("quantile", as_float(alpha)) if threshold is None else ("probability", as_float(threshold))
    for level in () if is_traced(levels) else np.ravel(levels):
        checked_level(question, level)
    tail = as_float(1 if result.tail == "lower" else -1)
    estimate, interval = _read(replace(result._task, question=question), evidence, tail, levels.ravel())
    estimate, interval = jax.tree.map(lambda part: jnp.where(_is_void(result), jnp.nan, part), (estimate, interval))
    estimate, interval = estimate.reshape(levels.shape), interval.reshape(*levels.shape, 2)
    return Exceedance(estimate, levels, interval) if question == "quantile" else Exceedance(levels, estimate, interval)


@jax.jit
def _read(task: Task, evidence: Any, tail: Array, levels: Array) -> tuple[Array, Array]:
    make_room()
    emulator = None if isinstance(evidence, WeightedRuns) else evidence._emulator()
    turned = task.sign != tail  # the study of a quantile above 1/2 ran in the other tail

    def read(level: Array) -> tuple[Array, Array]:
        asked = replace(task, level=jnp.where(turned, 1 - level, level) if task.is_quantile else task.sign * level)
        if emulator is None:
            estimate, interval, *_ = evidence.outcome(asked)
        else:
            estimate, interval = read_surrogate(light_key(jax.random.key(0)), asked, emulator)
        if task.is_quantile:
            return task.sign * estimate, jnp.sort(task.sign * interval)
        return jnp.where(turned, 1 - estimate, estimate), jnp.where(turned, 1 - interval[::-1], interval)

    return lax.map(read, levels)


def sensitivities(result: Result) -> Sensitivities:
    """Which inputs drive the event, from a result's surrogate or design point. It works for a black box too.

    With correlated inputs the derivatives hold the Gaussian copula fixed. A `Conditional` input, one
    from data, or one that is mapped through its ``icdf``, has an importance and no derivatives.
    For SORM they hold its correction to FORM fixed.
    """
    evidence = evidence_of(result, "sensitivities", WeightedRuns)
    found = _sensitivities(result._task, evidence)
    importance, derivatives = jax.tree.map(lambda part: jnp.where(_is_void(result), jnp.nan, part), found)
    if "form" in result.details:
        derivatives = jax.tree.map(lambda slope: slope * result.estimate / result.details["form"], derivatives)
    names, marginals = result.names or range(len(importance)), result._task.inputs._marginals
    labelled = {
        name: dict(zip(FAMILIES[marginal.family].parameters, slopes, strict=True)) if slopes else {}
        for name, marginal, slopes in zip(names, marginals, derivatives, strict=True)
    }
    return Sensitivities(dict(zip(names, importance, strict=True)), labelled)


@jax.jit
def _sensitivities(task: Task, evidence: Any) -> tuple[Array, list[tuple[Array, ...]]]:
    make_room()
    boundary = find_boundary(task, evidence)
    gradients, jacobians = physical_gradients(task, boundary)
    effects = jnp.linalg.norm(gradients[..., None] * jacobians, axis=2)
    effects = ratio(effects, effects.max(axis=1, keepdims=True)) ** 2
    factor = task.sign if task.is_quantile else -boundary.density
    marginals: tuple[Any, ...] = task.inputs._marginals

    def estimate(parameters: list[tuple[Array, ...]]) -> Array:
        changed = (
            replace(old, parameters=new).prepared() if new else old
            for old, new in zip(marginals, parameters, strict=True)
        )
        x = replace(task.inputs, _marginals=tuple(changed)).to_physical(boundary.u)
        return factor * boundary.shares @ jnp.sum(gradients * x, axis=1)

    derivatives = jax.grad(estimate)(
        [item.parameters if isinstance(item, Marginal) and not item.has_steps else () for item in marginals]
    )
    return boundary.shares @ ratio(effects, effects.sum(axis=1, keepdims=True)), derivatives


def evidence_of(result: Result, wanted: str, *unsuitable: type) -> Any:
    if jnp.ndim(result.status):
        raise ValueError(f"{wanted} takes one result; for a batch, use jax.vmap")
    if result._task.inputs is None:
        raise ValueError(f"{wanted} needs inputs that a file cannot hold: use load(path, problem=problem)")
    if result._evidence is None or isinstance(result._evidence, unsuitable):
        raise ValueError(f"a result of {result.method} holds nothing to read {wanted} from; one of ActiveKriging does")
    return result._evidence


def _is_void(result: Result) -> Array:
    return jnp.isnan(result.estimate) & jnp.isnan(result.interval).all()
