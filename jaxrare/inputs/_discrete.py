"""A discrete law, as its values and the edges in u between them. A finite outer edge is where a tail was cut off."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare._core.compilation import compiled
from jaxrare._core.no_derivative import with_nan_derivative
from jaxrare._core.numerics import as_float, epsilon, is_traced, normal_from_tails, normal_tails
from jaxrare._core.shapes import Scalar, Values

_TRACED_WINDOW = 2048  # values. With traced parameters the window cannot grow, so it starts wide
_MOST_VALUES = 2**20  # bounds the memory of one law
_CLOSE_PROBES = 2**17  # bounds the work of looking for missing mass value by value
_MOST_LOST = 1e-4  # a law that lacks more of its mass than this is refused
_NEGLIGIBLE = 1e-36  # a mass 12.5 standard deviations out
_FAINT = 1e-30  # the least mass that shows a mode


def to_physical(u: Scalar, data: Values, edges: Array) -> Scalar:
    return data[jnp.clip(jnp.searchsorted(edges, u, side="right") - 1, 0, len(data) - 1)]


def to_standard(x: Scalar, data: Values, edges: Array) -> Scalar:
    """The median of the step of x, and NaN if the law never takes that value."""
    step = jnp.searchsorted((data[1:] + data[:-1]) / 2, x)
    ends = jnp.stack([edges[step], edges[step + 1]])
    below, above = normal_tails(ends)
    is_taken = (jnp.abs(data[step] - x) <= 100 * epsilon() * jnp.abs(data).max()) & (ends[0] < ends[1])
    return jnp.where(is_taken, normal_from_tails(below.mean(), above.mean()), jnp.nan)


@compiled
def edges_of(masses: Values, outside: Any = (0.0, 0.0)) -> Array:
    """``outside`` are the masses below and above the values. NaN unless all sum to 1."""
    below = outside[0] + jnp.append(0, jnp.cumsum(masses))
    above = outside[1] + jnp.append(jnp.cumsum(masses[::-1])[::-1], 0)
    total = below[-1] + outside[1]
    is_law = (jnp.abs(total - 1) < 1e-3) & (masses >= 0).all()
    # A value does not move with its probability, so autodiff would give a slope of 0.
    return with_nan_derivative(jnp.where(is_law, normal_from_tails(below / total, above / total), jnp.nan))


def masses_of(edges: Array) -> Values:
    below, above = normal_tails(edges)
    return jnp.where(edges[:-1] > 0, -jnp.diff(above), jnp.diff(below))


def on_integers(
    label: str, mass: Any, low: Any, high: Any, centre: Any, is_known: bool, elements: int = 1
) -> tuple[Array, Array]:
    """The values and edges of a law on the integers from low to high, in a window about its centre.

    If the parameters are known and not traced, the window grows until its ends are negligible, and modes beyond it are
    looked for. ``mass`` computes all the ``elements`` of an array of laws at once, so with more there are fewer probes.
    """
    size = 32 if is_known else _TRACED_WINDOW
    if is_whole := not is_traced((low, high)) and 0 <= high - low < _TRACED_WINDOW:
        size = int(high - low) + 1
    while True:
        values, masses, outside = _window(mass, low, high, centre, size)
        if not is_known or not (outside.max() > _NEGLIGIBLE and size < _MOST_VALUES):
            break
        size *= 4
    if is_whole:
        return values, edges_of(masses, outside)
    if is_known and size < _MOST_VALUES:
        close = _CLOSE_PROBES // elements if 1 - masses.sum() > _rounding(float(centre)) else 0
        values, masses = _with_far_modes(mass, float(low), float(high), np.asarray(values), np.asarray(masses), close)
    seen: Any = 0.0
    if not is_known:
        probes = jnp.clip(as_float(_ladder(0)), low, high)
        seen = jnp.max(mass(probes), where=(probes < values[0]) | (values[-1] < probes), initial=0)
    outside = _with_lost_mass(outside, values, masses, low, high, seen)
    if is_known and outside.max() > _MOST_LOST:
        raise ValueError(
            f"{label} has a mass of only {1 - outside.sum():.6g} on the {_MOST_VALUES} values that were tried. "
            "If it takes more, use a continuous distribution, and round it"
        )
    return values, edges_of(masses, outside)


@compiled
def _with_lost_mass(outside: Array, values: Values, masses: Values, low: Any, high: Any, seen: Any) -> Array:
    """``outside`` plus any mass that the values lack, so that a study which needs that mass gets a status.

    A small deficit is taken for rounding, unless a probe beyond the values has ``seen`` more mass than ``outside``.
    """
    lost, largest = 1 - masses.sum() - outside.sum(), jnp.where(jnp.isfinite(high), high, jnp.abs(values).max())
    is_lost = (lost > 1e-5 + 10 * _rounding(largest)) | (seen > outside.sum() + _FAINT)  # JAX's betaln has 6 digits
    return outside.at[1].add(jnp.where(is_lost & ((values[0] > low) | (values[-1] < high)), jnp.maximum(lost, seen), 0))


def _rounding(value: Any) -> Any:
    """The relative error of masses near this value, which come from differences of log factorials."""
    return 50 * epsilon() * (1 + abs(value))


def _ladder(close: int) -> np.ndarray:
    """Probes: each integer from 0 to ``close``, and a geometric sequence up to the largest exact integer."""
    return np.append(np.arange(close + 1), np.geomspace(1, min(2**30, 1 / epsilon()), 2047 + close).round())


def _with_far_modes(mass: Any, low: float, high: float, values: np.ndarray, masses: np.ndarray, close: int) -> Any:
    """Probe outwards from 0 and from the window's ends, and add the values around each probe that has mass."""

    def beyond(tried: np.ndarray) -> np.ndarray:
        is_new, found = (tried < values[0]) | (values[-1] < tried), np.zeros(len(tried))
        if is_new.any():
            with np.errstate(all="ignore"):
                found = np.asarray(mass(as_float(np.resize(tried, 2 ** len(tried).bit_length()))))[: len(tried)]
        return np.where(is_new & (found > _FAINT) & (found <= 1), found, 0)

    steps = _ladder(close)
    probes = np.unique(np.concatenate([steps, -steps, values[0] - steps, values[-1] + steps]).clip(low, high))
    hits = beyond(probes) > 0
    spans = np.flatnonzero(hits[:-1] | hits[1:])
    if not 0 < np.diff(probes)[spans].sum() <= 2 * _MOST_VALUES:
        return values, masses
    around = np.unique(np.concatenate([np.arange(probes[span], probes[span + 1] + 1) for span in spans]))
    values, masses = np.append(values, around), np.append(masses, beyond(around))
    order = np.argsort(values)
    return tuple(as_float(part[order][masses[order] > 0]) for part in (values, masses))


def _window(mass: Any, low: Any, high: Any, centre: Any, size: int) -> tuple[Array, Array, Array]:
    first = jnp.maximum(jnp.minimum(jnp.floor(centre) - size // 2, high - size + 1), low)
    values = as_float(first + np.arange(size))
    masses = jnp.where(values <= high, as_float(mass(jnp.minimum(values, high))), 0)
    # What lies beyond a cut is taken to fall off as the last two masses do.
    last, before = masses[np.array([0, -1])], masses[np.array([1, -2]) * (size > 1)]
    rest = last * last / jnp.maximum(before - last, 1e-9 * last + _NEGLIGIBLE**2)
    is_cut = jnp.stack([values[0] > low, values[-1] < high]) & (last > 0)
    return values, masses, jnp.where(is_cut, rest, 0)
