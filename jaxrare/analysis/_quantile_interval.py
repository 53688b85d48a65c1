"""A quantile and its interval from outputs and weights that the user already has."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrare._core.no_derivative import refusing_derivative
from jaxrare._core.numerics import as_float, is_traced
from jaxrare._core.settings import require_choice, require_count
from jaxrare._core.shapes import Flag, Key, Pair, Scalar
from jaxrare._engine.report import warn_if_unconverged
from jaxrare._engine.validation import checked_key, checked_level
from jaxrare.estimators._intervals import METHODS, lower_quantile_interval
from jaxrare.problem._result import plain
from jaxrare.problem._status import Status, first_status

_ROUNDED_SUM = 2e-3  # normalised weights may miss a sum of 1 by this much, once a file has rounded them


class QuantileInterval(NamedTuple):
    """The estimate and interval are NaN unless the status is ``CONVERGED``."""

    estimate: Scalar
    interval: Pair
    status: Array

    @property
    def converged(self) -> Flag:
        return self.status == Status.CONVERGED.value

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON data."""
        figures = {name: plain(getattr(self, name)) for name in ("estimate", "interval", "converged")}
        return figures | {"status": Status(int(self.status)).name.lower()}

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.status):
            return repr(self)
        if not self.converged:
            return f"no estimate. {Status(int(self.status)).message}"
        return f"estimate {self.estimate:.6g}, interval [{self.interval[0]:.6g}, {self.interval[1]:.6g}]"


def quantile_interval(
    y: ArrayLike,
    weights: ArrayLike,
    alpha: ArrayLike,
    *,
    tail: str = "lower",
    method: str = "sectioning-batching",
    level: float = 0.95,
    batches: int = 10,
    key: Key | None = None,
    pilot_level: ArrayLike | None = None,
    bandwidth: float = 0.1,
    resamples: int = 100,
) -> QuantileInterval:
    """The alpha-quantile of an importance sample, with a confidence interval (Pan, Ko and Byon, 2020).

    Args:
        y: (n,) outputs of independent runs, in any order.
        weights: (n,) likelihood ratios f / q, which average about 1. Do not normalise them.
        method: ``"sectioning-batching"``, ``"batching"``, ``"sectioning"``, ``"theoretical"``, ``"bootstrap"``
            or ``"jackknife"``. The jackknife is inconsistent for quantiles: it is here for comparison only.
        level: the interval's confidence.
        batches: how many, b. They are drawn at random, from ``key`` or else from a fixed one.
        pilot_level: y_0, if the sample was aimed at outputs beyond it. A batch's quantile is not
            allowed short of it, and an overall quantile short of it gets a status.
        bandwidth: c in the theoretical interval's step, c / sqrt(n), which is capped at alpha / 2.
        resamples: of the bootstrap, T.

    >>> y = jnp.arange(1000.0)
    >>> float(quantile_interval(y, jnp.ones(1000), 0.1, tail="upper").estimate)
    899.0
    """
    require_choice("tail", tail, "lower", "upper")
    require_choice("method", method, *METHODS)
    alpha, y, weights = checked_level("quantile", alpha), as_float(y), as_float(weights)
    if y.ndim != 1 or y.shape != weights.shape or len(y) < 2:
        raise ValueError(
            f"y and weights must be vectors of one length, at least 2, not of shapes {y.shape} and {weights.shape}"
        )
    if not (0 < level < 1 and bandwidth > 0):
        raise ValueError(f"level must be between 0 and 1 and bandwidth positive, not {level} and {bandwidth}")
    sound = jnp.isfinite(y) & jnp.isfinite(weights) & (weights >= 0)
    if not is_traced(sound) and not sound.all():
        row = int(jnp.argmin(sound))
        raise ValueError(
            f"row {row} has y = {y[row]} and weight {weights[row]}: both must be finite, the weight not negative"
        )
    if not is_traced(weights) and len(y) > 2 and abs(float(weights.sum()) - 1) < _ROUNDED_SUM:
        raise ValueError(
            "the weights sum to 1. They must be likelihood ratios, which average 1: multiply them by their number"
        )
    sign = 1 if tail == "lower" else -1
    why = "quantile_interval has no derivative. quantile(..., method=ImportanceSampling()) has"
    estimate, interval, short, too_few = lower_quantile_interval(
        jax.random.key(0) if key is None else checked_key(key),
        *refusing_derivative(why, (sign * y, weights, alpha)),
        as_float(np.inf) if pilot_level is None else sign * as_float(pilot_level),
        method=method,
        level=float(level),
        batches=require_count("batches", batches, least=2),
        resamples=require_count("resamples", resamples, least=2),
        bandwidth=bandwidth,
    )
    status = first_status(
        (~(sound.all() & (alpha > 0) & (alpha < 1)), Status.INVALID_ARGUMENT),
        (short & (pilot_level is not None), Status.SHORT_OF_PILOT_LEVEL),
        (too_few | ~jnp.isfinite(interval).all(), Status.TOO_FEW_SAMPLES),
    )
    factor = jnp.where(status == Status.CONVERGED, sign, jnp.nan)
    warn_if_unconverged("quantile", status, stacklevel=2)
    return QuantileInterval(factor * estimate, (factor * interval)[::sign], status)
