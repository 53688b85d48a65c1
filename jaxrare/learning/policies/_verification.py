"""Verification: the surrogate's error as fresh runs on its limit state show it, whatever its own variance says."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import expit, logit

from jaxrare import estimators
from jaxrare._core.compilation import compiled, compiled_with
from jaxrare._core.control import branch
from jaxrare._core.numerics import MANY_INPUTS, Z95, as_float, blank, ratio
from jaxrare._core.settings import Settings
from jaxrare._core.shapes import Key
from jaxrare.learning._candidates import RAREST
from jaxrare.learning._iteration import Check, Iteration
from jaxrare.learning.policies._policy import Past, Policy, Proposal
from jaxrare.problem._runs import Runs
from jaxrare.problem._task import Task
from jaxrare.surrogate._projection import DIRECTIONS

_LOG_ODDS = np.array([-3, -1.5, -0.5, 0, 0.5, 1.5, 3])  # about the estimate. One wild run counts no more than the ends
_CENTRE = len(_LOG_ODDS) // 2
_NEARLY = 4.0  # times the tolerance: the stop's own error below which runs are spent on tests
_LEARNT_BY = 5, 2  # runs for each direction with gradients, and for each input without. Tests then begin anyway
_MOST_FORGOTTEN = 32  # of the first tests, which were those of a poorer surrogate


class Tail(NamedTuple):
    """The surrogate's probability near the threshold: for each offset of it, the log of the factor on the estimate."""

    offsets: Array
    log_factors: Array

    @classmethod
    def of(cls, iteration: Iteration) -> "Tail":
        candidates, mass = iteration.candidates, jnp.clip(iteration.probability.estimate, RAREST, 1 - 1e-6)
        masses = expit(logit(mass) + as_float(_LOG_ODDS))
        levels = lax.map(lambda alpha: estimators.quantile(candidates.values(), candidates.log_weights, alpha), masses)
        return cls((levels - iteration.threshold).at[_CENTRE].set(0), jnp.log(masses / mass))

    def log_factor(self, residuals: Array) -> Array:
        """On the probability, if the surrogate were short of the model by as much everywhere."""
        return jnp.interp(-residuals, self.offsets, self.log_factors)


class Correction(NamedTuple):
    """The estimate and the two ends of the interval, the less probable first, beside the surrogate's own estimate."""

    log_factors: Array
    """On a probability."""
    shifts: Array
    """Of a quantile, on the surrogate's scale."""
    is_whole: Array
    """Whether it is beside this iteration's own population, with all sampling error. No other is then needed."""

    @classmethod
    def of(cls, tail: Tail, centre: Array, half_width: Array, is_whole: Any = False) -> "Correction":
        log_factors = centre + half_width * as_float([0, -1, 1])
        return cls(log_factors, -jnp.interp(log_factors, tail.log_factors, tail.offsets), jnp.asarray(is_whole))


class Tests(NamedTuple):
    """For each run that was a test, what the surrogate said before it. NaN for the other runs."""

    estimate: Array
    """The probability, or the quantile as an output."""
    variance: Array
    """The relative variance of that population's probability, times the number of tests that shared it."""
    outputs: Array

    @classmethod
    def of(cls, notes: Array, runs: Runs) -> "Tests":
        estimate, variance, iteration = notes.T[:3]
        return cls(
            estimate,
            variance * jnp.sum(iteration[:, None] == iteration, axis=1),
            notes[:, 3:].reshape(runs.values.shape),
        )


@compiled_with(static="rows")
def _noted_tests(key: Key, iteration: Iteration, rows: int) -> tuple[Array, Array]:
    u, (probability, cov, _) = on_the_limit_state(key, iteration, rows), iteration.probability
    estimate = iteration.belief.scale.inverse(iteration.threshold) if iteration.is_quantile else probability
    shared = jnp.tile(as_float([estimate, cov**2, iteration.runs.size]), (rows, 1))
    return u, jnp.column_stack([shared, iteration.belief.outputs(u)])


def pooled(log_factors: Array, counted: Array) -> tuple[Array, Array]:
    """The log of the factors' mean, and the relative half-width of its 95% interval by Student's t."""
    factors, freedom = jnp.exp(log_factors), jnp.maximum(counted.sum() - 1, 1)
    mean = jnp.mean(factors, where=counted)
    student = Z95 + 2.37 / freedom + 2.82 / freedom**2 + 3.7 / freedom**3  # within 1% from 3 degrees of freedom on
    return jnp.log(mean), as_float(student * jnp.std(factors, where=counted) / jnp.sqrt(freedom) / mean)


@compiled_with(static="rows")
def on_the_limit_state(key: Array, iteration: Iteration, rows: int) -> Array:
    """Distinct points, drawn by the inputs' density from a narrow band about the threshold."""
    candidates, offsets = iteration.candidates, Tail.of(iteration).offsets
    gaps, (low, high) = candidates.values() - iteration.threshold, offsets[_CENTRE - 1 : _CENTRE + 2 : 2]
    # The band holds more mass on its inner side. Undoing that tilt removes the bias of its width.
    odds = candidates.log_weights - (1 - 2 * iteration.probability.estimate) * ratio(gaps, high - low)
    odds = jnp.where((low <= gaps) & (gaps <= high), odds + jax.random.gumbel(key, odds.shape), -jnp.inf)
    return candidates.points(lax.top_k(odds, rows)[1])


class Verification(Settings, Policy):
    """Take the interval from the residuals of fresh runs, where the surrogate cannot be complete.

    That is with more than 32 inputs, or with gradients of more than 12. Once the stopping criterion is near to
    passing, runs are drawn on the limit state by the inputs' density. A run that exceeds its prediction by r gives::

        P_surrogate(threshold - r)

    as an estimate, with the surrogate that had not yet seen it. The answer is the mean of the later ones, and the
    study ends when the interval from their scatter is within the tolerance.

    Args:
        runs: the fewest such runs that an interval rests on.
        always: do so with any number of inputs.
    """

    runs: int = 8
    always: bool = False

    def __post_init__(self) -> None:
        self._require_counts("runs", least=4)
        self._require_flags("always")

    def note_size(self, task: Task) -> int:
        return 3 + task.levels.size

    def propose(self, key: Key, iteration: Iteration, past: Past, rows: int) -> Proposal | None:
        if not self.always and iteration.dimension <= (MANY_INPUTS if iteration.runs.gradients is None else DIRECTIONS):
            return None
        due, check, correction = self._judge(iteration, past.notes)
        none = blank(rows, iteration.dimension), blank(rows, past.notes.shape[1])
        u, notes = branch(due, lambda: _noted_tests(key, iteration, rows), lambda: none)
        return Proposal(u, rows * due, fills=True, notes=notes, check=check, correction=correction)

    def _is_due(self, tests: Tests, iteration: Iteration) -> Array:
        """Residuals say nothing about where a jump is, so there the surrogate's own error stands."""
        runs, check, tolerance = iteration.runs, iteration.check, iteration.accuracy
        is_seen = (iteration.probability.estimate > RAREST) & jnp.logical_not(iteration.belief.has_edge)
        enough = _LEARNT_BY[1] * iteration.dimension if runs.gradients is None else _LEARNT_BY[0] * DIRECTIONS
        bar = jnp.where(jnp.isfinite(tests.estimate).any() | (runs.size >= enough), 1, _NEARLY * tolerance)
        return is_seen & ~runs.is_flat & (check.passed | (check.error < bar))

    @compiled
    def _judge(self, iteration: Iteration, notes: Array) -> tuple[Array, Check, Correction]:
        """Whether tests are due, and the check and the correction that they give once there are enough."""
        check, tail, tolerance, tests = (
            iteration.check,
            Tail.of(iteration),
            iteration.accuracy,
            Tests.of(notes, iteration.runs),
        )
        residuals = iteration.belief.from_outputs(iteration.runs.values) - iteration.belief.from_outputs(tests.outputs)
        tested = jnp.isfinite(residuals) & jnp.isfinite(tests.estimate)
        forgotten = jnp.clip(tested.sum() - self.runs, 0, jnp.minimum(tested.sum() // 2, _MOST_FORGOTTEN))
        counted = tested & (jnp.cumsum(tested) > forgotten)
        centre, half_width, is_exact = _log_factor(iteration, tail, tests, residuals, counted)

        due = self._is_due(tests, iteration)
        is_known = due & (counted.sum() >= self.runs)
        error = jnp.where(is_known, jnp.expm1(half_width), jnp.maximum(check.error, due * _NEARLY * tolerance))
        # The tests' interval takes the place of the surrogate's own.
        late = as_float([Z95, -Z95]) if check.shifts is None else check.shifts
        early = late if check.early_shifts is None else check.early_shifts
        passed = jnp.where(due, error < tolerance, check.passed)
        check = check._replace(passed=passed, error=error, shifts=late * ~is_known, early_shifts=early * ~is_known)
        centre, half_width = jnp.where(is_known, centre, 0), jnp.where(is_known, half_width, 0)
        return due, check, Correction.of(tail, centre, half_width, is_known & ~is_exact)


def _log_factor(iteration: Iteration, tail: Tail, tests: Tests, residuals: Array, counted: Array) -> tuple[Array, ...]:
    """The log of the tests' factor on the present estimate, its 95% half-width, and whether the surrogate is exact."""
    belief, of_residuals = iteration.belief, tail.log_factor(jnp.where(counted, residuals, 0))
    # Each test corrects the estimate of its own time, which has since moved.
    if iteration.is_quantile:
        drifts = tail.log_factor(belief.from_outputs(tests.estimate) - iteration.threshold)
    else:
        drifts = jnp.log(tests.estimate / iteration.probability.estimate)
    logs = jnp.where(counted, of_residuals + drifts, 0)
    # Scatter about the surrogate adds probability, unless it is noise that the smooth model lacks.
    centre = jnp.where(belief.observation_noise.is_found, jnp.mean(logs, where=counted), pooled(logs, counted)[0])
    sampling = jnp.sqrt(jnp.sum(tests.variance, where=counted)) / counted.sum()
    half_width = jnp.hypot(pooled(of_residuals, counted)[1], Z95 * sampling)
    # Where the residuals vanish beside a population's noise, the surrogate's last, large population is better.
    worst = jnp.abs(of_residuals).max()
    is_exact = (worst < sampling) & (jnp.abs(centre) < 3 * jnp.hypot(sampling, iteration.probability.cov))
    return jnp.where(is_exact, 0, centre), jnp.where(is_exact, worst, half_width), is_exact
