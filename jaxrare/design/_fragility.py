"""An event's probability along one parameter."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxrare._core.numerics import as_float, is_traced
from jaxrare._core.shapes import Key
from jaxrare.design._asking import as_event, loop_of, study
from jaxrare.design._box import Box
from jaxrare.design._curve import Fragility
from jaxrare.design._family import family_of
from jaxrare.design._sweep import Sweep
from jaxrare.methods._base import Method
from jaxrare.problem._event import Event
from jaxrare.problem._problem import Problem

MAX_VALUES = 1000  # each takes a final estimate of its own


def fragility(
    key: Key,
    problem_of: Callable[[Any], Problem],
    values: ArrayLike,
    event: Event | ArrayLike,
    *,
    method: Method | None = None,
    start: Any = None,
    floor: float = 1e-10,
) -> Fragility:
    """The probability of an event at each value of a parameter, such as a load level or an age, from one surrogate.

    With a JAX model it works under `jit`, `vmap` and `replicate`. docs/design.md has an example.

    Args:
        problem_of: from one value to its `Problem`. The value may reach the model and the distributions.
        event: an `Event`, or a threshold for a model of one output.
        method: `ActiveKriging` or `ActiveLearning`. Its tolerance holds at every value.
        start: an earlier `Fragility` of the same family, to go on from its runs.
        floor: a probability that is surely below this is not refined. Its interval says how well it is known.
    """
    values, loop = _checked(values), loop_of(method)
    if not (isinstance(floor, int | float) and 0 < floor < 1):
        raise ValueError(f"floor must be a probability between 0 and 1, not {floor!r}")
    box = Box.of({"value": (values.min(), values.max())})
    family, problem = family_of((lambda at: problem_of(at["value"])) if callable(problem_of) else problem_of, box)
    sweep = Sweep(family=family, values=as_float(values), floor=floor)
    found = study(key, problem, [as_event(event, problem)], not isinstance(event, Event), loop, sweep, method, start)
    return Fragility(found)._warning_if_unconverged("curve")


def _checked(values: Any) -> Any:
    try:
        values = as_float(values) if is_traced(values) else np.asarray(values, float)
    except (TypeError, ValueError):
        raise TypeError(f"values must be a list of numbers, not {repr(values)[:80]}") from None
    if values.ndim != 1 or not 1 <= len(values) <= MAX_VALUES:
        raise ValueError(f"values must be a list of 1 to {MAX_VALUES} numbers, not of shape {values.shape}")
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError(f"values must be finite, and one is {values[~np.isfinite(values)][0]}")
    return values
