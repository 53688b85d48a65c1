"""The mean and standard deviation of one marginal, for a reader to check."""

import jax
import numpy as np
from jax import Array

from jaxrare._core.compilation import compiled
from jaxrare._core.numerics import as_float
from jaxrare.inputs._discrete import masses_of
from jaxrare.inputs._marginal import AnyMarginal

_U = np.linspace(-12, 12, 48_001)  # fine enough for the steps of an input from data
_FAR_SHARE = 1e-6  # a moment with more than this share in the last unit of the grid has not converged


@compiled
def _values(marginal: AnyMarginal, u: Array) -> Array:
    return jax.vmap(marginal.to_physical)(u)


def moments(marginal: AnyMarginal) -> tuple[float, float]:
    """By quadrature. A moment that still grows at the grid's ends is infinite, or nearly, and is given as NaN."""
    if marginal.family == "Discrete":
        values, masses = np.asarray(marginal.parameters[0]), np.asarray(masses_of(marginal.parameters[1]))
        return (mean := float(masses @ values)), float(np.sqrt(masses @ (values - mean) ** 2))
    x, weights = np.asarray(_values(marginal, as_float(_U)), float), np.exp(-(_U**2) / 2)
    weights, median = weights / weights.sum(), x[len(x) // 2]
    is_far = np.abs(_U) > min(11, float(marginal.reach()) - 1)
    with np.errstate(all="ignore"):
        mean = median + weights @ (x - median)
        first, second = weights * np.abs(x - median), weights * (x - mean) ** 2
        has_mean, has_sd = (part[is_far].sum() <= _FAR_SHARE * part.sum() < np.inf for part in (first, second))
    mean = 0.0 if abs(mean) < 1e-7 * first.sum() else mean
    return mean if has_mean else np.nan, np.sqrt(second.sum()) if has_sd else np.nan
