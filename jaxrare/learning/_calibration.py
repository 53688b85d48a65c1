"""Variance calibration: a factor on the surrogate's sd, from how well it predicted runs before they were made."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare._core.compilation import compiled
from jaxrare._core.numerics import as_float, as_int, blank, ratio, sums, total
from jaxrare._core.settings import Settings
from jaxrare._core.shapes import Scalar
from jaxrare.learning._candidates import PLAUSIBLE_SIGMAS
from jaxrare.problem._runs import Runs
from jaxrare.surrogate._belief import Belief
from jaxrare.surrogate._posterior import padded
from jaxrare.surrogate._projection import DIRECTIONS

_ERRORS = np.linspace(-5, 5, 11)  # in sd. One wild run counts for no more than the ends
_LEAST_SLOTS = 64  # a run that is still awaited after so many later ones is no longer counted as a test
_REMEMBERED, _MEMORY = 1 / 8, (6.0, 24.0)  # an error fades over this share of the runs, within these numbers of them
_FIRST_SQUARE = 2.0  # a surrogate that has predicted nothing yet is taken to be somewhat too sure
_LEAST_SQUARE = 0.5  # good predictions may narrow the sd this far
_OTHER_HYPERPARAMETERS = 4  # besides a length scale an input: the smoothness and the warp
_RUNS_PER_HYPERPARAMETER = 4.5  # with fewer, a lucky streak of good predictions is not believed


class Record(NamedTuple):
    ids: Array
    """Of the runs that are awaited, each in the slot that is its remainder, or -1."""
    expected: Array
    """For each of those, the outputs at which the surrogate would be off by each of `_ERRORS`."""
    mean_square: Array
    is_noisy: Array
    """Then the runs' errors are mostly noise, and a good streak says nothing for the surrogate."""


class VarianceCalibration(Settings):
    """Scale the surrogate's sd by how it did on the last runs, each of which was a true test.

    With s^2 a fading mean of ((y - mean) / sd)^2 over the runs near the limit state, and h the number of
    hyperparameters over that of runs, at most 1/2, the factor is::

        sqrt(max(s^2, (4.5 h)^2, 1/2) / (1 - h))

    The terms in h allow for hyperparameters that the kriging variance takes as known. The result
    gives the factor as ``details["inflation"]``.
    """

    def init(self, rows: int) -> Record:
        """The record of a study whose batches hold up to so many runs."""
        slots = max(rows, _LEAST_SLOTS)
        ids, expected = as_int(np.full(slots, -1)), blank(slots, len(_ERRORS))
        return Record(ids, expected, as_float(_FIRST_SQUARE), jnp.asarray(np.False_))

    @compiled
    def update(self, record: Record, runs: Runs) -> tuple[Record, Scalar]:
        """The record with the awaited runs that have come in, and the factor."""
        matches = (runs._ids[:, None] == record.ids) & runs.used[:, None]
        y, found = sums(jnp.where(matches, runs.y[:, None], 0), matches)
        has_come = found > 0
        shares = jnp.clip(ratio(y[:, None] - record.expected[:, :-1], jnp.diff(record.expected)), 0, 1)
        errors = _ERRORS[0] + shares @ as_float(np.diff(_ERRORS))  # linear interpolation
        tested = has_come & jnp.isfinite(y) & jnp.isfinite(record.expected[:, 0])
        count, squares = sums(tested, jnp.where(tested, errors**2, 0))
        kept = jnp.exp(-count / jnp.clip(_REMEMBERED * as_float(runs.size), *_MEMORY))
        mean_square = kept * record.mean_square + (1 - kept) * ratio(squares, count)
        lengths, worth = runs.u.shape[1], total(jnp.isfinite(runs.y))
        if runs.gradients is not None:
            lengths = min(lengths, DIRECTIONS)
            worth *= (1 + lengths) / 2  # a slope tells less than a value elsewhere would
        share = jnp.minimum((lengths + _OTHER_HYPERPARAMETERS) / worth, 0.5)
        least = jnp.maximum((_RUNS_PER_HYPERPARAMETER * share) ** 2, jnp.where(record.is_noisy, 1, _LEAST_SQUARE))
        factor = jnp.sqrt(jnp.maximum(mean_square, least) / (1 - share))
        record = record._replace(ids=jnp.where(has_come, -1, record.ids), mean_square=as_float(mean_square))
        return record, as_float(factor)

    @compiled
    def expect(self, record: Record, belief: Belief, threshold: Scalar, batch: Any) -> Record:
        """The record with the predictions for a batch."""
        held, is_sure = padded(belief, np.inf).in_own_regime(batch.u)
        (mean, sd, _), scale, noise = held.marginal(batch.u), belief.scale, belief.observation_noise
        sd = jnp.hypot(sd / belief.inflation, noise.sd)
        expected = scale.warp.inverse(mean[:, None] + sd[:, None] * as_float(_ERRORS))
        # Runs far away say little about the limit state, and a sentinel tests no kriging.
        tests = is_sure & (jnp.abs(mean - threshold) < (PLAUSIBLE_SIGMAS + 1) * belief.inflation * sd)
        tests &= (jnp.arange(len(mean)) < batch.count) & (mean != scale.forward(scale.sentinel))
        slots = jnp.where(tests, batch.ids % len(record.ids), len(record.ids))
        ids, expected = (
            old.at[slots].set(new, mode="drop") for old, new in zip(record[:2], (batch.ids, expected), strict=True)
        )
        return Record(ids, expected, record.mean_square, noise.is_found)
