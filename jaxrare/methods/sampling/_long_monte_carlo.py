"""Monte Carlo with more runs than memory holds.

A first block of runs is kept whole. Of the others only those in a band of outputs around the threshold are kept, and
the rest are counted. So the kept runs, weighted by the counts below, in and above the band, stand for them all.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrare import estimators
from jaxrare._core.numerics import as_float, as_int, choose, ratio
from jaxrare._core.shapes import Key, Values
from jaxrare.estimators._answer import Answer
from jaxrare.estimators._probability import counted_probability
from jaxrare.methods._base import Method, Outcome, Stage
from jaxrare.methods.sampling._sample import WeightedRuns
from jaxrare.problem._runs import Batch, Runs
from jaxrare.problem._status import Status, first_status
from jaxrare.problem._task import Task
from jaxrare.sampling import Isotropic

_LEAST_RANKS = 16  # the band holds at least so many of the first block's runs on either side of the threshold


class _Tally(NamedTuple):
    batch: Batch
    status: Array
    key: Key
    band: Array
    """Its two ends, which lie outside it. The lower is NaN if the band has none."""
    strata: Array
    """How many runs were below, in and above the band."""
    hits: Array
    failed: Array

    def stratum(self, values: Array) -> Array:
        return jnp.where(values <= self.band[0], 0, jnp.where(values < self.band[1], 1, 2))

    def counting(self, task: Task, y: Array) -> "_Tally":
        values = task._sided(y)
        return self._replace(
            strata=self.strata + as_int(jnp.sum(self.stratum(values) == jnp.arange(3)[:, None], axis=1)),
            hits=self.hits + as_int(jnp.sum(values < task.level)),
            failed=self.failed + as_int(jnp.sum(~jnp.isfinite(y))),
        )


class LongMonteCarlo(Method):
    """``first`` makes the first block. The others come ``chunk`` at a time, and up to two blocks of them are kept."""

    _weighs_its_runs = True

    first: Any
    samples: int
    chunk: int

    def _stages(self, task: Task) -> tuple[Stage, ...]:
        return self.first, self

    def _most_calls(self, task: Task) -> int:
        return self.samples

    def _log_rows(self, task: Task) -> int:
        return 3 * self.first.samples + self.chunk

    def _points(self, key: Key, task: Task, made: Any) -> Batch:
        return Batch(Isotropic(task.dimension).points(key, made + jnp.arange(self.chunk, dtype=jnp.int32)))

    def init(self, key: Key, task: Task, runs: Runs, *earlier: Any) -> _Tally:
        y, block = earlier[0].y, self.first.samples
        values = task._sided(y)
        share = task.level if task.is_quantile else as_float(values < task.level).mean()
        ends = share + jnp.array([-1, 1]) * max(block / self.samples / 2, _LEAST_RANKS / block)
        band = jnp.stack([estimators.quantile(values, jnp.zeros(block), end, interpolate=False) for end in ends])
        band = jnp.where(ends < 0, jnp.nan, jnp.where(ends >= 1, jnp.inf, band))
        none, running = as_int(0), as_int(Status.RUNNING)
        return _Tally(self._points(key, task, block), running, key, band, as_int([0] * 3), none, none).counting(task, y)

    def _logged(self, task: Task, state: _Tally, runs: Runs, y: Array, *columns: Any) -> Runs:
        kept = state.stratum(task._sided(y)) == 1
        (rows,) = jnp.nonzero(kept, size=self.chunk)
        batch = Batch(state.batch.u[rows], as_int(jnp.minimum(kept.sum(), len(runs.y) - self.chunk - runs.size)))
        logged = runs.append(batch, y[rows], *(None if part is None else part[rows] for part in columns))
        return logged._replace(calls=runs.calls + self.chunk, iterations=runs.iterations + 1)

    def tell(self, task: Task, state: _Tally, runs: Runs, y: Values, *derivatives: Array) -> _Tally:
        status = first_status((runs.calls < self.samples, Status.RUNNING))
        return state.counting(task, y)._replace(batch=self._points(state.key, task, runs.calls), status=status)

    def finish(self, task: Task, runs: Runs, *states: Any) -> Outcome:
        tally, rows = states[-1], len(runs.y)
        stratum = tally.stratum(task._sided(runs.y))
        kept = jnp.sum((stratum == jnp.arange(3)[:, None]) & runs.used, axis=1)
        weights = ratio(as_float(tally.strata), jnp.maximum(kept, 1)) * (rows / self.samples)
        log_weights = jnp.log(jnp.where(runs.used, weights[stratum], 0))
        sample = WeightedRuns(runs.u, runs.y, log_weights, as_float(tally.failed) / self.samples, jnp.arange(rows))
        if not task.is_quantile:
            return sample.outcome(task, Answer(task.level, counted_probability(tally.hits, self.samples), tally.hits))
        # A quantile has the precision of all the runs if its interval lies in the band, and that was kept whole.
        exact = counted_probability(task.level * self.samples, self.samples)
        low, high = as_float(jnp.cumsum(tally.strata)[:2]) / self.samples
        whole = (kept[1] == tally.strata[1]) & (low < exact.interval[0]) & (exact.interval[1] < high)
        answer = sample.answer(task)
        return sample.outcome(task, answer._replace(probability=choose(whole, exact, answer.probability)))
