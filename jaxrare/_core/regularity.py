"""What a traced function's code shows of it: whether it can jump, and whether it can give NaN.

Only steps that depend on the random inputs count. A step that is in neither list below may do anything.
"""

from collections.abc import Iterator
from itertools import dropwhile
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import Literal

# A quotient is infinite only on a set of no probability. A choice by `select_n` jumps only if a comparison feeds it.
_REGULAR = """abs add add_any broadcast_in_dim concatenate convert_element_type copy copy_p cos cumprod cumsum div
dot_general dynamic_slice dynamic_update_slice gather integer_pow max min mul neg pad reduce_max reduce_min reduce_prod
reduce_sum reshape rev scatter scatter-add select_n sin slice split square squeeze stack sub tile transpose unstack"""
# These may leave their domain or overflow. One that saturates, such as tanh, is not here: it can be a jump.
_PARTIAL = """acos acosh asin asinh atanh cbrt cholesky cosh custom_linear_solve exp exp2 expm1 lgamma log log1p lu
lu_pivots_to_permutation pow rsqrt sinh sqrt triangular_solve"""
_CALLS = "jit", "pjit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"


class Regularity(NamedTuple):
    is_continuous: bool
    """It has no jump, no rounding and no plateau."""
    is_finite: bool


def regularity(jaxpr: Any, varies: list[bool]) -> Regularity:
    """``varies`` says which of the program's arguments are random."""
    steps = list(steps_of(jaxpr, varies))
    if "quotient" in dropwhile(lambda name: name not in ("abs", "clip", "exp"), steps):
        return Regularity(False, False)  # x / abs(x) jumps, 1 / (1 + exp(x)) saturates, 1 / max(x, 0) is infinite
    names, regular = set(steps), {*_REGULAR.split(), "quotient"}
    return Regularity(names <= {*regular, *_PARTIAL.split()}, names <= {*regular, "clip"})


def steps_of(jaxpr: Any, varies: list[bool]) -> Iterator[str]:
    """The names of the steps that depend on a varying argument, in their order.

    A bound that does not vary is a "clip", and a division by what does vary is a "quotient".
    """
    varying = {variable for variable, flag in zip(jaxpr.invars, varies, strict=True) if flag}
    for step in jaxpr.eqns:
        flags = [not isinstance(atom, Literal) and atom in varying for atom in step.invars]
        if not any(flags):
            continue
        varying.update(step.outvars)
        name, inner = step.primitive.name, step.params.get("jaxpr", step.params.get("call_jaxpr"))
        if name in (*_CALLS, "scan") and inner is not None:
            yield from steps_of(getattr(inner, "jaxpr", inner), [True] * len(flags) if name == "scan" else flags)
        elif name == "convert_element_type" and step.params["new_dtype"] != jnp.result_type(float):
            yield "round"
        elif name == "clamp" or (name in ("max", "min", "select_n") and not all(flags[name == "select_n" :])):
            yield "clip"
        elif (name == "div" and flags[1]) or (name == "integer_pow" and step.params["y"] < 0):
            yield "quotient"
        else:
            yield name
