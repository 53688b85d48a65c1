"""What a finished result holds for further questions: a surrogate, weighted runs or a design point."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxrare._core.no_derivative import with_nan_derivative
from jaxrare._core.numerics import T, is_traced
from jaxrare._core.shapes import Flag
from jaxrare.problem._result import Result


def evidence_of(result: Result, wanted: str, *unsuitable: type) -> Any:
    if jnp.ndim(result.status):
        raise ValueError(f"{wanted} takes one result; for a batch, use jax.vmap")
    if result._task.inputs is None:
        raise ValueError(f"{wanted} needs inputs that a file cannot hold: use load(path, problem=problem)")
    if result._evidence is None or isinstance(result._evidence, unsuitable):
        raise ValueError(f"a result of {result.method} holds nothing to read {wanted} from; one of ActiveKriging does")
    return result._evidence


def refuse_a_statistic(result: Result, wanted: str) -> None:
    if (question := result.question) != result._task.question:
        raise ValueError(
            f"{wanted} is for a probability or a quantile, not a {question}. Ask for one with start=result"
        )


def without_slopes(result: Result, figures: T) -> T:
    """The same figures with NaN derivatives. They depend on what the estimate does, but have no derivative rule."""
    if not is_traced(result.estimate):
        return figures
    factor = with_nan_derivative(1 + 0 * jnp.nan_to_num(result.estimate))
    return jax.tree.map(lambda figure: factor * figure, figures)


def is_void(result: Result) -> Flag:
    return jnp.isnan(result.estimate) & jnp.isnan(result.interval).all()
