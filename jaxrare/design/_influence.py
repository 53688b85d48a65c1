"""Which arguments of a function each of its outputs may depend on, read from its trace."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

_MOVES = {"broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "split", "squeeze", "stack", "unstack"}
_ELEMENTWISE = {"add", "sub", "mul", "div", "neg", "pow", "integer_pow", "square", "sqrt", "exp", "log", "abs"}
_ELEMENTWISE |= {"min", "max", "convert_element_type", "copy"}


def influence(fn: Callable[..., Any], *arguments: Any, by_element: bool = False) -> Any:
    """For each output, the positions of those arguments as a bit mask.

    With ``by_element``, numbers that were stacked into an array are told apart again where they are taken from it.
    """
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*arguments)
    masks: dict[Any, Any] = {variable: 1 << position for position, variable in enumerate(closed.jaxpr.invars)}

    def of(atom: Any) -> Any:
        return 0 if isinstance(atom, Literal) else masks.get(atom, 0)

    def whole(atom: Any) -> int:
        return int(np.bitwise_or.reduce(of(atom), axis=None))

    for step in closed.jaxpr.eqns:
        union, name = reduce(int.__or__, map(whole, step.invars), 0), step.primitive.name
        found: Any = [union] * len(step.outvars)
        if by_element and union and name in _ELEMENTWISE:
            found = [reduce(np.bitwise_or, map(of, step.invars))]
        elif by_element and union and name in _MOVES:
            given = (np.full(atom.aval.shape, of(atom), np.int32) for atom in step.invars)
            found = jax.tree.leaves(jax.device_get(step.primitive.bind(*given, **step.params)))
        masks |= zip(step.outvars, found, strict=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), map(whole, closed.jaxpr.outvars))
