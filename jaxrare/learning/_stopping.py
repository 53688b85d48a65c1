"""Stopping criteria."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrare import estimators
from jaxrare._core.compilation import compiled
from jaxrare._core.keys import split_at
from jaxrare._core.numerics import Z95, as_float, ratio
from jaxrare._core.settings import Settings
from jaxrare.estimators import Probability
from jaxrare.learning._candidates import PLAUSIBLE_SIGMAS, RAREST, Candidates
from jaxrare.learning._iteration import Check, Iteration
from jaxrare.learning._margin import MARGIN_SIGMAS
from jaxrare.learning._parts import StoppingCriterion
from jaxrare.problem._runs import Runs

# Until runs have borne the surrogate out at a level it extrapolates there, so its shifts are widened and bounded.
EARLY_WIDENING, _EARLY_SIGMAS = 2.5, (2.5, 6)
_STUDENT = 1.11  # the calibration rests on about a dozen runs, and Student's 95% point is then this times the normal's
_AVERAGING = 0.15  # with noise and a smaller error, the surrogate is averaging its runs, and no longer extrapolating


class ProbabilityRange(Settings, StoppingCriterion):
    """Stop when the surrogate's own 95% range of the probability is within ``tolerance`` of the estimate.

    Paths g_k are drawn from the surrogate over the candidates whose side is in doubt, with their
    correlations. Each gives a probability P_k = mean(w 1{g_k < t}), and::

        error = max(P - P_2.5%, P_97.5% - P) / P

    For a quantile, t is its estimate. Errors that average out over the limit state do not count, as they
    do in a bound from the mean -+ k sd.
    """

    _traced = ("tolerance",)

    tolerance: float = 0.04

    def __post_init__(self) -> None:
        self._require_positive("tolerance", below=1)

    def check(self, key: Array, iteration: Iteration) -> Check:
        margin_key, path_key = split_at(key, 0, 2)
        change = (margin := iteration.margin(margin_key)).probability_range(path_key)
        arguments = iteration.candidates, iteration.threshold, iteration.probability, iteration._final_size
        tested = self._as_tested(change, iteration.probability.estimate, iteration.last_error)
        shifts, is_noisy = _equivalent_shifts(tested, *arguments), iteration.belief.observation_noise.is_found
        return self._judge(change, shifts, iteration.probability, iteration.runs, is_noisy)._replace(margin=margin)

    @compiled
    def _as_tested(self, change: Array, probability: Array, last_error: Any) -> Array:
        """The range for the interval, which claims no more than the last surrogate that runs have tested.

        Each fit chooses the warp, the coordinates and the hyperparameters anew, and its variance takes them as known.
        A range that has just shrunk often owes that to a lucky choice.
        """
        spread = jnp.abs(change).max()
        wanted = _STUDENT * jnp.fmax(spread, last_error * probability)
        return change * jnp.maximum(ratio(jnp.minimum(wanted, self.tolerance * probability), spread), 1)

    @compiled
    def _judge(self, change: Array, shifts: Array, probability: Probability, runs: Runs, is_noisy: Array) -> Check:
        spread = jnp.abs(change).max()
        error = jnp.where(runs.is_flat | (probability.estimate + spread < RAREST), 0, spread / probability.estimate)
        early = jnp.array([1, -1]) * jnp.clip(EARLY_WIDENING * jnp.abs(shifts), *_EARLY_SIGMAS)
        early = jnp.where(is_noisy & (error < _AVERAGING), shifts, early)
        return Check(error < self.tolerance, error, None, shifts, early)

    @property
    def aimed_error(self) -> float:
        return self.tolerance

    @property
    def largest_cov(self) -> float:
        return 2 * self.tolerance / Z95


@compiled
def _equivalent_shifts(
    change: Array, candidates: Candidates, threshold: Array, probability: Probability, final_size: Array | None
) -> Array:
    """The multiples of the sd that, added to the mean everywhere, change the probability by these two amounts."""
    scores = candidates.scores(threshold)
    mass = jnp.where(scores < 0, jnp.exp(candidates.log_weights), 0).mean()
    # The interval adds sampling error to these shifts. The two are independent, so they add in quadrature.
    share = 1 if final_size is None else jnp.minimum(len(scores) / final_size, 1)
    sampling = Z95 * mass * jnp.nan_to_num(probability.cov, posinf=0) * share**0.5
    excess = jnp.sign(change) * (jnp.hypot(change, sampling) - sampling)
    shifts = lax.map(lambda level: -estimators.quantile(scores, candidates.log_weights, level), mass + excess)
    return jnp.clip(jnp.nan_to_num(shifts), *jnp.array([[0, -MARGIN_SIGMAS], [PLAUSIBLE_SIGMAS, 0]]))


class LeastU(Settings, StoppingCriterion):
    """Stop when U = |mean - t| / sd exceeds ``sigmas`` at every candidate (Echard, Gayton and Lemaire, 2011).

    The error is the number of candidates in doubt. The rule suits a `FixedPopulation`.
    """

    _traced = ("sigmas",)

    sigmas: float = 2.0

    def __post_init__(self) -> None:
        self._require_positive("sigmas")

    @compiled
    def check(self, key: Array, iteration: Iteration) -> Check:
        doubtful = jnp.sum(jnp.abs(iteration.candidates.scores(iteration.threshold)) <= self.sigmas)
        # A quantile's threshold is set by the two points around it, whose U is small however well they are known.
        return Check(doubtful <= 2 * iteration.is_quantile, as_float(doubtful))


class BoundsGap(Settings, StoppingCriterion):
    """Stop when the answers under the mean -+ ``sigmas`` sd are close (Schöbi, Sudret and Marelli, 2016).

    ::

        probability:  (P+ - P- + sampling_errors * (se+ + se-)) / P < tolerance     eAK-MCS, Eqs. 18 to 20
        quantile:     (q+ - q-) / q_ref < tolerance                                 QeAK-MCS, Eq. 36

    Args:
        sampling_errors: the two probabilities are first moved apart by this many of their standard errors.
        q_ref: the output's scale. By default the sd of the surrogate's mean.
    """

    _traced = ("tolerance", "sigmas", "sampling_errors", "q_ref")

    tolerance: float = 0.05
    sigmas: float = 1.0
    sampling_errors: float = 0.0
    q_ref: float | None = None

    def __post_init__(self) -> None:
        self._require_positive("tolerance", "sigmas", "q_ref")

    @compiled
    def check(self, key: Array, iteration: Iteration) -> Check:
        shifts = self.sigmas * as_float([1, -1])
        error, figures = (self._quantile_gap if iteration.is_quantile else self._probability_gap)(iteration, shifts)
        return Check(error < self.tolerance, error, {name: figures[name] for name in self.recorded})

    @property
    def aimed_error(self) -> float:
        return self.tolerance

    def _quantile_gap(self, iteration: Iteration, shifts: Array) -> tuple[Array, dict[str, Array]]:
        candidates, to_output = iteration.candidates, iteration.belief.scale.warp.inverse
        high, low = to_output(lax.map(lambda shift: candidates.quantile(shift, iteration.level), shifts))
        scale = _spread(to_output(candidates.mean), candidates.log_weights) if self.q_ref is None else self.q_ref
        return jnp.where(iteration.runs.is_flat, 0, ratio(high - low, scale)), {"q_ref": as_float(scale)}

    def _probability_gap(self, iteration: Iteration, shifts: Array) -> tuple[Array, dict[str, Array]]:
        bounds = lax.map(lambda shift: iteration.candidates.probability(shift, iteration.threshold), shifts)
        errors = jnp.where(bounds.estimate > 0, bounds.estimate * bounds.cov, 0)
        lower, upper = bounds.estimate
        error = ratio(upper - lower + self.sampling_errors * errors.sum(), iteration.probability.estimate)
        figures = {"lower_bound": lower, "upper_bound": upper}
        return jnp.where((iteration.hits == 0) & (upper > 0), jnp.inf, error), figures


def _spread(values: Array, log_weights: Array) -> Array:
    weights = jnp.exp(log_weights)
    size = jnp.abs(values).max()  # keeps the squares in range whatever the units
    centred = (values - weights @ values / weights.sum()) / size
    return size * jnp.sqrt(weights @ centred**2 / weights.sum())
