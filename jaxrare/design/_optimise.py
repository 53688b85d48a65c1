"""The cheapest design that meets its constraints."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare._core.compilation import compiled
from jaxrare._core.numerics import as_float, is_traced, tiny
from jaxrare._core.program import Program
from jaxrare._core.settings import require_choice
from jaxrare._core.shapes import Key
from jaxrare._engine.model import _is_about_tracing
from jaxrare.design._asking import as_event, loop_of, study
from jaxrare.design._box import PROBES, Box
from jaxrare.design._family import family_of
from jaxrare.design._local_model import Goal
from jaxrare.design._optimum import Optimum
from jaxrare.design._search import Search
from jaxrare.methods._base import Method
from jaxrare.problem._event import Event, Limit, Name, Vote, checked_name
from jaxrare.problem._problem import Problem
from jaxrare.problem._system import System

_LIKELIEST = 0.5  # a larger limit is more likely a reliability, given by mistake


@dataclass(frozen=True)
class QuantileOf:
    """A quantile as the cost in `optimise`: the value that an output passes with probability ``alpha``.

    Args:
        output: its name, or None if the model has only one.
        tail: ``"upper"`` or ``"lower"``. By default the problem's.
        maximise: seek the largest such value, as for a strength or a margin.

    >>> QuantileOf("stress", 1e-7, tail="upper").alpha
    1e-07
    """

    output: Name | None
    alpha: Any
    tail: str | None = None
    maximise: bool = False

    def __post_init__(self) -> None:
        if self.output is not None:
            checked_name(self.output)
        require_probability("alpha", self.alpha)
        require_choice("tail", self.tail, "lower", "upper", None)
        require_choice("maximise", self.maximise, True, False)


def optimise(
    key: Key,
    problem_of: Callable[[Any], Problem],
    bounds: Mapping[str, Any] | Sequence[Any],
    *,
    cost: Callable[[Any], Any] | QuantileOf,
    constraints: Sequence[Any] = (),
    method: Method | None = None,
    start: Any = None,
    cost_tolerance: float = 0.005,
) -> Optimum:
    """The design of least cost whose events are no likelier than their limits, from one surrogate for all designs.

    With a JAX model it works under `jit`, `vmap` and `replicate`. docs/design.md has examples and the method.

    Args:
        problem_of: from a design to its `Problem`. The design may reach the model and the distributions.
        bounds: ``(low, high)`` for each of up to 20 variables: a dict (a design is a dict), or a list (a vector).
        cost: a cheap JAX function of the design, or a `QuantileOf` an output.
        constraints: each is a pair ``(event, largest probability)``, or a cheap JAX function of the design that must
            not be negative. For a model of one output, a threshold may stand for the event.
        method: `ActiveKriging` or `ActiveLearning`, for the budget, the batch, the tolerance and the surrogate.
        start: an earlier `Optimum` of the same family, to go on from its runs.
        cost_tolerance: the search goes on while a design that is cheaper by this share is plausible.
    """
    box, loop = Box.of(bounds), loop_of(method)
    if not (isinstance(cost_tolerance, int | float) and 0 < cost_tolerance < 1):
        raise ValueError(f"cost_tolerance must be a number between 0 and 1, not {cost_tolerance!r}")
    chances, cheap = _sorted(constraints)
    family, problem = family_of(problem_of, box)
    events, limits = [as_event(event, problem) for event, _ in chances], [limit for _, limit in chances]
    is_bare, direction = not all(isinstance(event, Event) for event, _ in chances), None
    if isinstance(cost, QuantileOf):
        tail = cost.tail or problem.tail
        # The threshold is never read. It keeps this mode apart from any constraint's.
        events.append(Limit(0 if cost.output is None else cost.output, tail, tiny()))
        limits, is_bare = [*limits, cost.alpha], is_bare or cost.output is None
        direction = as_float(1 if (tail == "lower") != cost.maximise else -1)
    elif not callable(cost):
        raise TypeError(f"cost must be a function of the design, or a jaxrare.QuantileOf, not {cost!r}")
    if not events:
        raise ValueError(
            "nothing here needs the model: give a constraint (event, probability), or a QuantileOf as cost"
        )
    program, spreads = _cheap_part(box, cost if callable(cost) else lambda _: 0.0, cheap)
    logics = System.of(Vote(1, tuple(events))).logic[1]  # type: ignore[index]
    goal = Goal(logics, as_float(limits), program, spreads, direction)
    search = Search(family=family, goal=goal, cost_tolerance=cost_tolerance)
    aim = ("most" if cost.maximise else "least") if isinstance(cost, QuantileOf) else None
    found = study(key, problem, events, is_bare, loop, search, method, start)
    return Optimum(box.names, aim, found)._warning_if_unconverged("design")


def require_probability(name: str, value: Any) -> None:
    is_number = not isinstance(value, str | bool | None | Event) and np.ndim(value) == 0 and not callable(value)
    if not is_number or not (is_traced(value) or 0 < value <= _LIKELIEST):
        raise ValueError(f"{name} must be a probability above 0 and at most {_LIKELIEST}, not {value!r}")


def _sorted(constraints: Any) -> tuple[list[tuple[Any, Any]], list[Callable[[Any], Any]]]:
    """The pairs of an event and its limit, and the cheap functions."""
    wanted = "a pair (event, largest probability), or a function of the design that must not be negative"
    if not isinstance(constraints, list | tuple):
        raise TypeError(f"constraints must be a list, each of which is {wanted}")
    for index, item in enumerate(constraints):
        if not callable(item) and not (isinstance(item, tuple | list) and len(item) == 2 and not callable(item[0])):
            raise TypeError(f"constraint {index} must be {wanted}, not {item!r}")
        if not callable(item):
            require_probability(f"the limit of constraint {index}", item[1])
    return [tuple(item) for item in constraints if not callable(item)], list(filter(callable, constraints))


def _cheap_part(box: Box, cost: Callable[[Any], Any], constraints: list[Callable[[Any], Any]]) -> tuple[Program, Array]:
    """The cost and then the cheap constraints, as one program, and how far each varies over the box."""

    def values(*design: Array) -> Array:
        found = [jnp.asarray(fn(box.argument(design))) for fn in (cost, *constraints)]
        if found[0].size != 1:
            raise ValueError(f"cost must give one number, not shape {found[0].shape}")
        if any(value.dtype == bool for value in found):
            raise TypeError('a cheap constraint gives a margin, not True or False: for h <= b, return d["b"] - d["h"]')
        return jnp.hstack([as_float(value).ravel() for value in found])

    try:
        program = Program.trace(values, *[as_float(0)] * box.size)
    except Exception as error:
        if not _is_about_tracing(error):
            raise
        raise TypeError("JAX cannot trace the cost or a cheap constraint. Write them with jax.numpy") from error
    spreads, at_centre = _spreads(box, program)
    if not is_traced(at_centre) and not np.isfinite(at_centre).all():
        name = "a cheap constraint" if np.isfinite(at_centre[0]) else "the cost"
        raise ValueError(f"{name} is not finite in the middle of the bounds")
    return program, spreads


@compiled
def _spreads(box: Box, program: Program) -> tuple[Array, Array]:
    found = lax.map(lambda design: program(*box.values(design)), box.probes())
    spreads = jnp.nanmedian(jnp.where(jnp.isfinite(found), jnp.abs(found - found[0]), jnp.nan)[-PROBES:], axis=0)
    return jnp.where(spreads > 0, 2 * spreads, 1), found[0]
