"""Which inputs drive a finished result, with no model call."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare._core.compilation import compiled, stepwise
from jaxrare._core.numerics import is_traced
from jaxrare.analysis._evidence import evidence_of, is_void, refuse_a_statistic, without_slopes
from jaxrare.inputs import InputMap
from jaxrare.inputs._blocks import Scalars
from jaxrare.inputs._marginal import free_parameters, members, prepared, with_parameters
from jaxrare.methods._boundary import Boundary, find_boundary, physical_gradients
from jaxrare.methods.sampling._sample import WeightedRuns
from jaxrare.problem._layout import Layout
from jaxrare.problem._result import Result
from jaxrare.problem._task import Task

Slopes = list[list[Array]]
"""For each block of inputs and each of its free parameters, one for each member."""


class _Pair(NamedTuple):
    importance: dict[Any, Array]
    derivatives: dict[Any, dict[str, Array]]


class Sensitivities(_Pair):
    """Keyed by the inputs' names, or by their positions if they were a list. It unpacks as the first two.

    Attributes:
        importance: each input's share of the squared normal to the limit state, averaged over it. They sum to 1.
            An array has a share for each element, and a field or a normal vector has one for the whole.
        derivatives: of the estimate, with respect to each parameter of each input's distribution, by numpyro's names.
        design_point: each input's value at the most likely failure point. A field's is the most likely failing field.
    """

    design_point: dict[Any, Array] | None = None

    def _with(self, design_point: Any) -> Self:
        self.design_point = design_point
        return self


jax.tree_util.register_pytree_node(
    Sensitivities,
    lambda found: ((*found, found.design_point), None),
    lambda _, parts: Sensitivities(*parts[:2])._with(parts[2]),
)


def sensitivities(result: Result) -> Sensitivities:
    """Which inputs drive the event, from a result's surrogate or design point. It works for a black box too.

    With dependent inputs the derivatives hold the copula fixed. A `Conditional` input, a discrete one, one from data,
    a field, or one that is mapped through its ``icdf``, has an importance and no derivatives.
    For SORM they hold its correction to FORM fixed.
    """
    refuse_a_statistic(result, "sensitivities")
    evidence = evidence_of(result, "sensitivities", WeightedRuns)
    found = without_slopes(result, _sensitivities(*jax.lax.stop_gradient((result._task, evidence))))
    shares, slopes = jax.tree.map(lambda part: jnp.where(is_void(result), jnp.nan, part), found)
    if "form" in result.details:
        slopes = jax.tree.map(lambda slope: slope * result.estimate / result.details["form"], slopes)
    inputs, layout, point = result._task.inputs, result._layout, result.details.get("design_point")
    # A thousand inputs are cut apart by NumPy, since JAX would compile a program for each slice.
    xp, back = (jnp, jnp.asarray) if is_traced(found) else (np, jax.device_put)
    shares, slopes, point = jax.tree.map(xp.asarray, (shares, slopes, point))
    parts = _importance(inputs, layout, shares), _derivatives(inputs, layout, slopes)
    importance, derivatives = (_in_order(part, back) for part in parts)
    return Sensitivities(importance, derivatives)._with(None if point is None else _in_order(layout.split(point), back))


def _in_order(tree: Any, fn: Any) -> Any:
    """Like `jax.tree.map`, but the keys keep their order."""
    return {key: _in_order(value, fn) for key, value in tree.items()} if isinstance(tree, dict) else fn(tree)


def _importance(inputs: InputMap, layout: Layout, shares: Any) -> dict[Any, Any]:
    found = {}
    for key, shape, span in zip(layout.keys, layout.shapes, layout.spans, strict=True):
        own, part = shares[np.array(inputs._axes_of(span), int)], inputs._place(span.start)[0]
        found[key] = own.reshape(shape) if isinstance(part, Scalars) else own.sum()
    return found


def _derivatives(inputs: InputMap, layout: Layout, slopes: Slopes) -> dict[Any, dict[str, Any]]:
    """An array whose elements share their parameters has one derivative in each of those."""
    of_block = dict(zip(map(id, inputs._blocks), slopes, strict=True))
    found: dict[Any, dict[str, Any]] = {}
    for key, shape, span in zip(layout.keys, layout.shapes, layout.spans, strict=True):
        (block, first), found[key] = inputs._place(span.start), {}
        for name, own in zip(_free(block), of_block.get(id(block), ()), strict=True):
            is_shared = members(block.marginals) < len(block.columns)
            found[key][name] = own[0] if is_shared else own[first : first + span.stop - span.start].reshape(shape)
    return found


def _free(block: Any) -> dict[str, Array]:
    return free_parameters(block.marginals) if isinstance(block, Scalars) else {}


@stepwise
def _sensitivities(task: Task, evidence: Any) -> tuple[Array, Slopes]:
    return _over_boundary(task, find_boundary(task, evidence))


@compiled
def _over_boundary(task: Task, boundary: Boundary) -> tuple[Array, Slopes]:
    """Each axis's share, and the slopes."""
    gradients = physical_gradients(task, boundary)[0]
    factor = task.sign if task.is_quantile else -boundary.density

    def estimate(parameters: Slopes) -> Array:
        blocks = (
            replace(block, marginals=prepared(with_parameters(block.marginals, new))) if new else block
            for block, new in zip(task.inputs._blocks, parameters, strict=True)
        )
        x = replace(task.inputs, _blocks=tuple(blocks)).to_physical(boundary.u)
        return factor * boundary.shares @ jnp.sum(gradients * x, axis=1)

    slopes = jax.grad(estimate)([list(_free(block).values()) for block in task.inputs._blocks])
    return boundary.shares @ jax.vmap(task.inputs._importance)(boundary.u, boundary.gradients), slopes
