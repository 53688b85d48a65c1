"""The table of a continuous law, from its density.

Many of SciPy's laws take the upper tail as 1 - cdf, which ends at 8 standard deviations, and find a quantile by a slow
search. Their densities are precise everywhere. So each tail's mass is summed from its far end, over cells that are
halved until the cubics through them are right. If mass is then missing, a narrow mode or a jump lies between the nodes,
and the law's cdf shows where.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from scipy.special import ndtri

from jaxrare.inputs._table import Frame, cubic

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_REACH, _LAST = 14, 40  # in u: the table ends at the first, and is continued in a straight line to the second
_TOLERANCE, _DOUBTFUL = 1e-8, 1e-4  # errors in u: a cell is halved above the first, and the reach ends at the second
_ROUNDS, _MOST_KNOTS = 45, 2**14  # they end the halving at a jump or in noise, where it would not converge
_COARSE, _FINE = 257, 8193  # points of the first grid. The fine one is the last resort for a narrow mode
_MASS_ERROR = 1e-5  # a density whose integral is farther from 1 is refused
_ROWS = 2048  # tables are padded to a multiple of this, so that most laws share their compiled programs
_LARGEST_Y = 340  # the square of exp(y) is still a float64
_ROUNDING = 1e-15  # of a cdf, which therefore ends at 8 standard deviations

Density = Callable[[np.ndarray], np.ndarray]


def is_stock(family: Any) -> bool:
    return type(family).__module__.startswith("scipy.") and type(family).__name__.endswith("_gen")


def defines(law: Any, method: str) -> bool:
    """Whether the law defines this method itself, and does not inherit SciPy's generic numerical one."""
    if not hasattr(law, "dist"):
        return hasattr(law, method)
    base = scipy.stats.rv_discrete if hasattr(law.dist, "pmf") else scipy.stats.rv_continuous
    return any(getattr(type(law.dist), name, None) is not getattr(base, name, None) for name in (method, f"_{method}"))


def tabulate(law: Any) -> tuple[np.ndarray, np.ndarray]:
    """The knots and the frame of `_table`. It raises if the density is not one."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        quartiles = np.asarray((law.ppf if hasattr(law, "ppf") else law.icdf)(np.array([0.25, 0.5, 0.75])), float)
        if not (np.isfinite(quartiles).all() and quartiles[0] < quartiles[2]):
            raise ValueError("its parameters are invalid")
        frame = Frame(*map(float, law.support()), quartiles[1], quartiles[2] - quartiles[0], np.inf)  # type: ignore[call-arg]

        def density(y: np.ndarray) -> np.ndarray:
            x = frame.x(y, np)
            return np.nan_to_num(law.pdf(x) * _stretch(frame, x), nan=0, posinf=0)

        def cdf(y: np.ndarray) -> np.ndarray:
            found = law.cdf(x := frame.x(y, np))
            return np.where(np.isnan(found), x > frame.centre, found)  # far out, a formula may overflow

        if not defines(law, "pdf"):
            return _finished(*_from_cdf(cdf, frame, _first_grid(frame, quartiles)), frame, 8)
        knots, error, total = _refined(density, frame, _first_grid(frame, quartiles))
        is_own = not is_stock(getattr(law, "dist", None))
        for guide, size in [(cdf, _COARSE)] * defines(law, "cdf") + [(None, _FINE)]:
            if not abs(total - 1) < (1e-13 if is_own else _MASS_ERROR):
                again = _refined(density, frame, _first_grid(frame, quartiles, size), guide)
                knots, error, total = again if abs(again[2] - 1) < abs(total - 1) / 2 else (knots, error, total)
    if not abs(total - 1) < _MASS_ERROR:
        raise ValueError(f"its density integrates to {total:.6g} over its support, not to 1")
    if is_own and total < 1 - 1e-10:
        warnings.warn(
            f"The density of {type(getattr(law, 'dist', law)).__name__} integrates to 1 - {1 - total:.2g}, and is "
            "scaled up. If the rest lies in a narrow mode, that is lost: give the law a cdf of its own too",
            stacklevel=1,
        )
    return _finished(knots, error, frame, _REACH)


def _stretch(frame: Frame, x: np.ndarray) -> np.ndarray:
    """dx / dy."""
    if np.isinf([frame.low, frame.high]).all():
        return np.hypot(frame.width, x - frame.centre)
    return 1 / (1 / (x - frame.low) + 1 / (frame.high - x))


def _first_grid(frame: Frame, quartiles: np.ndarray, size: int = _COARSE) -> np.ndarray:
    """An odd number of values of y, closest at the median. They end where x would round to a bound."""
    first, middle, third = np.clip(frame.y(quartiles, np), -_LARGEST_Y, _LARGEST_Y)
    bounds = np.array([frame.low, frame.high])
    ends = frame.y(bounds + np.array([1e-11, -1e-11]) * np.minimum(np.abs(bounds), 1e6 * np.ptp(bounds)), np)
    ends = np.clip(np.where(np.isfinite(bounds), ends, bounds), -_LARGEST_Y, _LARGEST_Y)
    start, stop = np.arcsinh((ends - middle) / (third - first))
    return middle + (third - first) * np.sinh(np.linspace(start, stop, size))


def _masses(density: Density, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    half = (end - start) / 2
    return half * (density(start[:, None] + half[:, None] * (1 + _NODES)) @ _WEIGHTS)


def _refined(
    density: Density, frame: Frame, y: np.ndarray, cdf: Density | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """The knots, their `_errors` and the whole mass. Cells whose mass disagrees with the ``cdf`` are halved too."""
    heights, masses = density(y), _masses(density, y[:-1], y[1:])
    # Beyond the ends the density is a power of x, or of the distance from the bound: an exponential in y.
    last = heights[[0, -1]]
    outside = np.nan_to_num(last / np.log(density(y[[0, -1]] + [1, -1]) / last), posinf=0).clip(0)
    for _ in range(_ROUNDS):
        below = outside[0] + np.append(0, np.cumsum(masses))
        above = outside[1] + np.append(np.cumsum(masses[::-1])[::-1], 0)
        total = below[-1] + outside[1]
        u = np.maximum.accumulate(np.where(below < above, ndtri(below / total), -ndtri(above / total)))
        knots = np.stack([u, y, np.nan_to_num(total * np.exp(-u * u / 2) / np.sqrt(2 * np.pi) / heights, posinf=1e30)])
        error = _errors(knots, frame)
        is_coarse = (error > _TOLERANCE) & (u[2::2] > -_REACH) & (u[:-2:2] < _REACH)
        if cdf is not None:
            noise = _ROUNDING * (1 + np.nan_to_num(np.abs(x := frame.x(y, np)) * heights / _stretch(frame, x)))
            allowed = noise[1:] + noise[:-1] + 1e-11 * np.minimum(below[1:], above[:-1])
            is_coarse |= (np.abs(np.diff(cdf(y)) - masses) > allowed).reshape(-1, 2).any(axis=1)
        cells = np.flatnonzero(np.repeat(is_coarse, 2))
        if not len(cells) or len(y) + len(cells) > _MOST_KNOTS:
            break
        halves = (y[cells] + y[cells + 1]) / 2
        masses[cells] = _masses(density, y[cells], halves)
        masses = np.insert(masses, cells + 1, _masses(density, halves, y[cells + 1]))
        y, heights = np.insert(y, cells + 1, halves), np.insert(heights, cells + 1, density(halves))
    return knots, error, total


def _from_cdf(cdf: Density, frame: Frame, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The knots and their `_errors`, for a law with no density of its own. The slopes come from the neighbours."""
    for _ in range(_ROUNDS):
        below = cdf(y)
        if np.diff(below).min() < -1e-9 or not np.allclose(below[[0, -1]], [0, 1], atol=1e-3):
            raise ValueError("its cdf does not rise from 0 to 1 over its support")
        u = np.maximum.accumulate(ndtri(below.clip(_ROUNDING / 10, 1 - _ROUNDING / 10)))
        knots = np.stack([u, y, 1 / np.fmax(np.gradient(u, y), 1e-30)])
        error = _errors(knots, frame)
        error -= _ROUNDING * np.exp(u[1::2] ** 2 / 2) * np.sqrt(2 * np.pi)  # what rounding explains
        cells = np.flatnonzero(np.repeat(error > _TOLERANCE, 2))
        if not len(cells) or len(y) + len(cells) > _MOST_KNOTS:
            break
        y = np.insert(y, cells + 1, (y[cells] + y[cells + 1]) / 2)
    return knots, error


def _errors(knots: np.ndarray, frame: Frame) -> np.ndarray:
    """The error in u at each odd knot, when it is predicted from its neighbours."""
    left, middle, right = knots[:, :-2:2], knots[:, 1::2], knots[:, 2::2]
    x, width = frame.x(middle[1], np), right[0] - left[0]
    miss = np.abs(cubic(middle[0], left, right, np) - middle[1]) - 1e-14 * np.abs(x) / _stretch(frame, x)
    return np.where(width < 0.5, miss * width / (right[1] - left[1]), np.inf)


def _finished(knots: np.ndarray, error: np.ndarray, frame: Frame, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The table, continued in straight lines beyond ``end`` and padded, and the frame with its reach."""
    kept = knots[:, np.abs(knots[0]) < end].T
    doubtful = np.abs(knots[0, 1::2][error > _DOUBTFUL]).min(initial=end)
    ends = np.where(np.isfinite([frame.low, frame.high]), end, np.abs(kept[[0, -1], 0]))
    reach = min(doubtful, *ends) - 1
    outer = [
        [side * _LAST, y + (side * _LAST - u) * min(slope, 1e3), min(slope, 1e3)]
        for side, (u, y, slope) in zip((-1, 1), kept[[0, -1]], strict=True)
    ]
    table = np.vstack([outer[0], kept, *[outer[1]] * (1 + -(len(kept) + 2) % _ROWS)])
    return table, np.array(frame._replace(reach=reach))
