"""Whether the members of a maximum are worth learning. They are taken to be smooth, and the maximum alone is not."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial.distance import cdist

from jaxrare._core.compilation import compiled
from jaxrare._core.numerics import as_float
from jaxrare._core.shapes import Flag, Points, Values
from jaxrare.problem._runs import Responses, Runs
from jaxrare.problem._task import Task
from jaxrare.surrogate._regimes import steepest_pair
from jaxrare.surrogate._sentinels import sentinels_of

MOST_JUDGED = 128  # runs. More add nothing to the comparison

_SPARE_RUNS = 5  # with fewer beyond the inputs the comparison is chance
_WORSE = 2.5  # bars and stress fields err about as much as their maximum, and a sharp resonance 4 to 300 times more
_JUMP = 16.0  # times the usual slope. A study that bisects a jump soon has runs as steep as that


def is_better_alone(x: np.ndarray, members: np.ndarray, reduce: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Whether the maximum jumps, or is a peak that moves: each member rises and falls, and the peak is smooth.

    ``reduce`` takes members (runs, members) to what is read of them.
    """
    x = x[:, np.ptp(x, axis=0) > 0]
    if not x.shape[1] + _SPARE_RUNS <= len(x) <= MOST_JUDGED:
        return False
    v, y = (x - x.mean(axis=0)) / x.std(axis=0), reduce(members)
    spare = 0, MOST_JUDGED - len(y)  # one size, so one program
    mask = jnp.asarray(np.arange(MOST_JUDGED) < len(y))
    if _jumps(as_float(np.pad(v, (spare, (0, 0)))), as_float(np.pad(y, spare)), mask):
        return True
    residuals = _leave_one_out(v / v.shape[1] ** 0.5)
    moves = max(len(set(pick(members, axis=1))) for pick in (np.argmax, np.argmin)) > 2
    return bool(moves and np.abs(reduce(members - residuals(members)) - y).sum() > _WORSE * np.abs(residuals(y)).sum())


def runs_are_better_alone(task: Task, runs: Runs) -> bool:
    """The same for a study whose ``output=`` has become a formula."""
    size, members = int(runs.size), np.asarray(runs.responses.values)
    rows = np.flatnonzero(np.isfinite(members[:size]).all(axis=1) & np.isfinite(np.asarray(runs.y)[:size]))

    def reduce(some: np.ndarray) -> np.ndarray:
        padded = as_float(np.pad(some, ((0, MOST_JUDGED - len(some)), (0, 0))))
        u = as_float(np.zeros((MOST_JUDGED, task.dimension)))  # such a formula reads no input
        return np.asarray(task.formula.of_runs(task.sign, u, Responses(padded))[0])[: len(some)]

    return len(rows) > 0 and is_better_alone(np.asarray(runs.u)[rows], members[rows], reduce)


@compiled
def _jumps(v: Points, y: Values, mask: Array) -> Flag:
    return sentinels_of(y, mask, as_float(np.nan)).rows.any() | steepest_pair(v, y, mask, _JUMP)[1]


def _leave_one_out(v: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """From outputs to their residuals under one rough kriging, a plane and a little curvature, that needs no fit."""
    curved = np.exp(-cdist(v, v, "sqeuclidean") / 8)
    precision = np.linalg.inv(100 + v @ v.T + 0.1 * curved + 1e-6 * np.eye(len(v)))
    return lambda y: (precision / np.diag(precision)[:, None]) @ (y - y.mean(axis=0))
