"""Distributions that numpyro lacks, and those made from measurements."""

from functools import cache
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxrare._core.numerics import as_float, is_traced
from jaxrare._core.settings import require_count
from jaxrare.inputs._discrete import edges_of
from jaxrare.inputs._families import FAMILIES

_FEWEST_IN_TAIL = 5  # measurements, for a fit of up to three parameters

_gradient = cache(jax.grad)


@cache
def _elementwise(fn: Any, has_steps: bool) -> Any:
    return jax.jit(jnp.vectorize(fn, excluded={1, 2} if has_steps else ()))


class MappedDistribution(dist.Distribution):
    """A numpyro distribution defined by the maps of the family that has its name."""

    support: Any = constraints.real
    family: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if MappedDistribution in cls.__bases__:  # a user's subclass keeps its parent's family
            cls.family, cls.pytree_data_fields = cls.__name__, FAMILIES[cls.__name__].parameters

    def __init__(self, *values: ArrayLike) -> None:
        family = FAMILIES[self.family]
        arrays = list(map(as_float, values))
        valid = (family.is_valid if family.has_steps else jnp.vectorize(family.is_valid))(*arrays).all()
        if not is_traced(valid) and not valid:
            raise ValueError(f"{self.family}: {family.rule}")
        for name, array in zip(family.parameters, arrays, strict=True):
            setattr(self, name, array)
        super().__init__(
            batch_shape=() if family.has_steps else jnp.broadcast_shapes(*map(jnp.shape, arrays)),
            validate_args=False,
        )

    def _apply(self, fn: Any, value: ArrayLike) -> Array:
        family = FAMILIES[self.family]
        parameters = (getattr(self, name) for name in family.parameters)
        return _elementwise(fn, family.has_steps)(as_float(value), *parameters)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        u = jax.random.normal(key, sample_shape + self.batch_shape)
        return self._apply(FAMILIES[self.family].to_physical, u)

    def icdf(self, q: ArrayLike) -> Array:
        return self._apply(FAMILIES[self.family].to_physical, ndtri(as_float(q)))

    def cdf(self, value: ArrayLike) -> Array:
        u = self._apply(FAMILIES[self.family].to_standard, value)
        return jnp.where(jnp.isnan(u) & ~jnp.isnan(value), self.icdf(0.5) < value, ndtr(u))

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        if FAMILIES[self.family].has_steps:
            raise NotImplementedError(f"{self.family} has no density")
        u = self._apply(FAMILIES[self.family].to_standard, value)
        slope = self._apply(_gradient(FAMILIES[self.family].to_standard), value)
        return jnp.where(jnp.isfinite(u), norm.logpdf(u) + jnp.log(slope), -jnp.inf)


class GEV(MappedDistribution):
    """The generalised extreme value distribution of maxima.

    ``concentration`` is the shape xi: positive for a heavy upper tail, 0 for Gumbel. scipy's
    ``genextreme`` has the opposite sign.
    """

    def __init__(self, loc: ArrayLike, scale: ArrayLike, concentration: ArrayLike) -> None:
        super().__init__(loc, scale, concentration)


class Triangular(MappedDistribution):
    """The triangular distribution on (low, high) that peaks at ``mode``."""

    mode: Any = None  # a parameter here, and a read-only property in the base class

    def __init__(self, low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> None:
        super().__init__(low, mode, high)


class TruncatedRayleigh(MappedDistribution):
    """The Rayleigh distribution of the given scale, cut to (low, high)."""

    def __init__(self, scale: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = np.inf) -> None:
        super().__init__(scale, low, high)


class Discrete(MappedDistribution):
    """What `categorical` returns."""

    def cdf(self, value: ArrayLike) -> Array:
        return ndtr(self.edges[jnp.searchsorted(self.data, as_float(value), side="right")])


def categorical(values: ArrayLike, probabilities: ArrayLike | None = None) -> Discrete:
    """Each of the ``values`` with its probability. By default they are equally likely.

    >>> float(categorical([12, 16, 20], [0.2, 0.5, 0.3]).icdf(0.5))
    16.0
    """
    with jax.ensure_compile_time_eval():
        values = as_float(values)
        masses = jnp.ones_like(values) / values.size if probabilities is None else as_float(probabilities)
        if values.ndim != 1 or not values.size or masses.shape != values.shape:
            raise ValueError(
                f"values and probabilities must be lists of one length, not {values.shape}, {masses.shape}"
            )
        if not is_traced(masses) and not (masses.min() >= 0 and abs(masses.sum() - 1) < 1e-5):
            raise ValueError(f"probabilities must not be negative, and must sum to 1, not to {masses.sum():g}")
        if not is_traced(values) and len(np.unique(values)) < len(values):
            raise ValueError("a value is listed twice. Add up its probabilities")
        order = jnp.argsort(values)
    return Discrete(values[order], edges_of(masses[order]))


def _sorted_data(data: Any) -> Any:
    values = as_float(data)
    if values.ndim != 1 or len(values) < 2:
        raise ValueError(f"data must be a vector of at least 2 measurements, not of shape {values.shape}")
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError(f"data must be finite, and entry {int(np.argmin(np.isfinite(values)))} is not")
    return jnp.sort(values)


class Empirical(MappedDistribution):
    """Each measurement with equal probability. It has no tail beyond its data: see `weibull_tail` for one."""

    def __init__(self, data: ArrayLike) -> None:
        super().__init__(_sorted_data(data))


class WeibullTail(MappedDistribution):
    """What `weibull_tail` returns: a Weibull law up to the least of ``data``, and those measurements above."""


def weibull_tail(data: ArrayLike, *, tail_share: float = 0.1, parameters: int = 2) -> WeibullTail:
    """The measurements, with their lowest ``tail_share`` replaced by a Weibull tail (Chen and Welch, section 6.2).

    The fit is maximum likelihood, with the other measurements censored at the least of them.

    Args:
        parameters: 2 for a tail that ends at 0, or 3 to fit where it ends too.
    """
    values = np.asarray(_sorted_data(data), float)
    count = round(tail_share * len(values))
    if not (count >= _FEWEST_IN_TAIL and count < len(values) and values[0] < values[count - 1]):
        raise ValueError(
            f"a tail_share of {tail_share} leaves {count} of {len(values)} measurements to fit; it takes 5 that differ"
        )
    loc = 0.0
    if require_count("parameters", parameters, 2, 3) == 3:
        # The likelihood is unbounded as loc nears the least value, so the search keeps a hundredth of the tail away.
        width = values[count] - values[0]
        best = scipy.optimize.minimize_scalar(
            lambda gap: _censored_fit(values - values[0] + width * np.exp(gap), count)[0],
            bounds=np.log([0.01, 100]),
            method="bounded",
        )
        loc = values[0] - width * np.exp(best.x)
    elif values[0] <= 0:
        raise ValueError("a two-parameter Weibull tail needs positive data; use parameters=3")
    _, scale, shape = _censored_fit(values - loc, count)
    return WeibullTail(values[count:], count / len(values), loc, scale, shape)


def _censored_fit(values: np.ndarray, count: int) -> tuple[float, float, float]:
    """The negative log likelihood, scale and shape, with the scale profiled out."""
    cut = values[count]
    logs = np.log(np.minimum(values, cut) / cut)

    def total(shape: float) -> float:
        return np.exp(shape * logs).sum() / count

    def loss(log_shape: float) -> float:
        shape = np.exp(log_shape)
        return count * (np.log(total(shape) * cut) - log_shape) - (shape - 1) * logs[:count].sum()

    best = scipy.optimize.minimize_scalar(loss, bounds=(-4, 12), method="bounded", options={"xatol": 1e-10})
    shape = np.exp(best.x)
    return best.fun, cut * total(shape) ** (1 / shape), shape
