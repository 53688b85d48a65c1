"""Other numbers of the output's tail, such as its mean."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxrare._core.compilation import compiled
from jaxrare._core.control import branch, repeat
from jaxrare._core.keys import split_at
from jaxrare._core.numerics import as_float, as_int, blank, ratio, resample
from jaxrare._core.program import Program
from jaxrare._core.settings import Settings
from jaxrare._core.shapes import Flag, Key, Pair, Points, Scalar, Values
from jaxrare.learning._iteration import Iteration
from jaxrare.learning._margin import MARGIN_SIGMAS, MARGIN_SIZE, error_paths, errors_at
from jaxrare.learning._step import Parts, Step
from jaxrare.learning._stopping import EARLY_WIDENING
from jaxrare.learning.policies._exploration import ROUGHLY_KNOWN
from jaxrare.learning.policies._policy import Proposal
from jaxrare.learning.targets._interval import redrawn
from jaxrare.learning.targets._target import Assessment, Estimate, Target, Verdict
from jaxrare.problem._status import Status, first_status
from jaxrare.problem._task import Task

_UNTESTED = 0.15  # of the tail may lie beyond the deepest run
_ROUNDING = 1e-3  # relative, so that a tail that ends in an atom is not beyond it
_SECTIONS, _STUDENT = 16, 2.131  # a sample's error comes from so many parts of it, with the 95% point of their t


class Statistic(Target):
    """A number of the output's tail, for `jaxrare.estimate`. A subclass defines `value`.

    The loop learns the tail's threshold as usual. It also reads the value from paths of the surrogate, and while these
    disagree by more than the stopping criterion's accuracy, it runs the point that moves most with the value.
    """

    def value(self, y: Values, weights: Values, threshold: Scalar) -> Scalar:
        """From outputs in their own units, and the probability that each stands for, which is 0 outside the tail."""
        raise NotImplementedError(f"{type(self).__name__} must define value(y, weights, threshold)")

    def unit(self, value: Scalar, threshold: Scalar) -> Scalar:
        """What the accuracy is a share of. By default the value's size."""
        return jnp.abs(value)

    @property
    def name(self) -> str:
        """For `Result.question`. By default the class's name in lower case."""
        return type(self).__name__.strip("_").lower()

    def init(self, task: Task, parts: Parts) -> Estimate:
        first = super().init(task, parts)
        return first._replace(recorded=first.recorded | {"statistic": blank(), "statistic_interval": blank(2)})

    def assess(self, step: Step, last: Estimate) -> Assessment:
        assessment = super().assess(step, last)
        iteration, formula = assessment.found[0], formula_of(self, MARGIN_SIZE)
        changes, is_known, proposal = _over_paths(formula, step.keys.check, iteration)
        queue = step.followed_by(assessment.queue, proposal)
        return assessment._replace(passed=assessment.passed & is_known, queue=queue, found=(*assessment.found, changes))

    def estimate(self, step: Step, last: Estimate, assessment: Assessment, verdict: Verdict) -> Estimate:
        tail, (iteration, correction, changes) = super().estimate(step, last, assessment, verdict), assessment.found
        size, formula = len(iteration.candidates.mean), formula_of(self, len(iteration.candidates.mean))
        fresh = False if iteration._final_size is None else verdict.is_last
        blocks = 1 if fresh is False else as_int(jnp.where(fresh, jnp.ceil(iteration._final_size / size), 1))

        def add(index: Any, totals: Pair) -> Pair:
            return _added(formula, branch(fresh, lambda: redrawn(iteration, index), lambda: iteration), totals, blocks)

        totals = repeat(blocks, add, jnp.zeros(2))
        changes = changes if correction is None else changes + _slack(formula, iteration, correction, totals[0])
        value, interval, status = _with_interval(iteration, totals, changes, verdict.passed, tail.status)
        return tail._replace(
            recorded=tail.recorded | {"statistic": value, "statistic_interval": interval}, status=status
        )


class Superquantile(Settings, Statistic):
    """The mean of the output beyond its quantile, also called the conditional value at risk."""

    def value(self, y: Values, weights: Values, threshold: Scalar) -> Scalar:
        return threshold + ratio(weights @ (y - threshold), weights.sum())

    def unit(self, value: Scalar, threshold: Scalar) -> Scalar:
        """A relative change of alpha moves the value by this much."""
        return jnp.abs(value - threshold)


class Formula(NamedTuple):
    """A statistic's code, traced afresh, so that what it captures may change between studies."""

    value: Program
    unit: Program


def formula_of(statistic: Statistic, size: int) -> Formula:
    def value(*arguments: Array) -> Scalar:
        if jnp.shape(found := statistic.value(*arguments)) != ():
            raise ValueError(f"{type(statistic).__name__}.value must give one number, not shape {jnp.shape(found)}")
        return as_float(found)

    rows, one = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in ((size,), ()))
    return Formula(Program.trace(value, rows, rows, one), Program.trace(statistic.unit, one, one))


def _of_sorted(
    formula: Formula, is_quantile: bool, level: Scalar, values: Values, masses: Values, to_output: Any
) -> Scalar:
    """The value on a sample in rising order. A quantile's tail holds just its mass, even where values tie."""
    if is_quantile:
        before = jnp.cumsum(masses) - masses
        masses, level = jnp.clip(level - before, 0, masses), values[jnp.sum(before < level) - 1]
    else:
        masses = jnp.where(values < level, masses, 0)
    return formula.value(to_output(jnp.where(masses > 0, values, level)), masses, to_output(level))


def on_sample(
    formula: Formula,
    is_quantile: bool,
    level: Scalar,
    values: Values,
    log_weights: Values,
    families: Array,
    to_output: Any,
) -> tuple[Scalar, Scalar]:
    """The value, and the 95% half-width of its sampling error by the jackknife. Points of one family are dependent."""
    values, masses, section = lax.sort((values, jnp.exp(log_weights) / len(values), families % _SECTIONS), num_keys=1)

    def without(left_out: Array) -> Scalar:
        factor = jnp.where(left_out < _SECTIONS, _SECTIONS / (_SECTIONS - 1), 1)
        return _of_sorted(formula, is_quantile, level, values, factor * masses * (section != left_out), to_output)

    found = lax.map(without, jnp.arange(_SECTIONS + 1))
    return found[-1], _STUDENT * jnp.std(found[:-1]) * (_SECTIONS - 1) ** 0.5


@compiled
def _over_paths(formula: Formula, key: Key, iteration: Iteration) -> tuple[Pair, Flag, Proposal]:
    """The central 95% of the value's change over paths, whether that is within the accuracy, and a run if not."""
    candidates, (member_key, path_key) = iteration.candidates, split_at(key, 1, 2)
    scores = candidates.scores(iteration.threshold)
    # By the root of the chance of being in the tail, so that the tail and the doubtful bulk both get their share.
    odds = candidates.log_weights + log_ndtr(-jnp.clip(scores, -MARGIN_SIGMAS, MARGIN_SIGMAS)) / 2
    odds = jax.nn.softmax(jnp.where(scores < MARGIN_SIGMAS, odds, -1e9))
    rows = resample(member_key, odds, MARGIN_SIZE)
    masses, u = jnp.exp(candidates.log_weights[rows]) / (odds[rows] * MARGIN_SIZE * len(odds)), candidates.points(rows)
    mean, sd = candidates.values()[rows], candidates.sd[rows]
    errors = error_paths(path_key, errors_at(iteration.belief, u, sd)[0])
    level = masses @ (mean <= iteration.threshold) if iteration.is_quantile else iteration.threshold

    def of(path: Values) -> Scalar:
        rising, weights = lax.sort((path, masses), num_keys=1)
        return _of_sorted(formula, iteration.is_quantile, level, rising, weights, iteration.to_output)

    values = lax.map(of, mean + sd * jnp.vstack([0 * sd, errors]))
    changes, ranks = values[1:] - values[0], jnp.argsort(values[1:])
    ends = changes[ranks[jnp.array([1, -1]) * int(0.025 * len(errors))]]
    ends = jnp.stack([jnp.minimum(ends[0], 0), jnp.maximum(ends[1], 0)])
    allowed = iteration.accuracy * formula.unit(values[0], iteration.to_output(iteration.threshold))
    is_known = ~(jnp.abs(ends).max() > allowed) | iteration.runs.is_flat
    telling: Points = u[jnp.argmax(jnp.abs(jnp.linspace(-1, 1, len(errors)) @ errors[ranks]))][None]
    deep, is_untested = _untested_depth(iteration, u, mean, masses)
    telling, is_known = jnp.where(is_untested, deep, telling), is_known & ~is_untested
    return ends, is_known, Proposal(telling, ~is_known & (iteration.check.error < ROUGHLY_KNOWN))


def _untested_depth(iteration: Iteration, u: Points, mean: Values, masses: Values) -> tuple[Points, Flag]:
    """A point deep in the tail, and whether the runs stop well short of it. Beyond them the surrogate only guesses."""
    masses *= mean <= iteration.threshold
    deeper = ratio((mean[:, None] > mean) @ masses, masses.sum())
    beyond = mean < iteration.belief.scale.forward(iteration.runs.least) - _ROUNDING * jnp.abs(mean)
    is_untested = (masses @ beyond > _UNTESTED * masses.sum()) & ~iteration.runs.is_flat
    return u[jnp.argmin(jnp.abs(deeper - _UNTESTED / 4))][None], is_untested


@compiled
def _added(formula: Formula, block: Iteration, totals: Pair, blocks: Any) -> Pair:
    candidates = block.candidates
    sample = candidates.values(), candidates.log_weights, jnp.arange(len(candidates.mean))
    value, half_width = on_sample(formula, block.is_quantile, block._aim, *sample, block.to_output)
    return jnp.stack([totals[0] + value / blocks, jnp.hypot(totals[1], half_width / blocks)])


@compiled
def _slack(formula: Formula, iteration: Iteration, correction: Any, value: Scalar) -> Pair:
    """Fresh runs have shown the surrogate's probability to be out by some factor, and the value may be as far out."""
    unit = formula.unit(value, iteration.to_output(iteration.threshold))
    return as_float([-1, 1]) * unit * jnp.expm1(jnp.abs(correction.log_factors).max())


@compiled
def _with_interval(
    iteration: Iteration, totals: Pair, changes: Pair, passed: Flag, status: Array
) -> tuple[Scalar, Pair, Array]:
    """Until the study has passed the surrogate extrapolates, and says nothing of a tail that no run has reached."""
    value, half_width = totals
    interval = value + as_float([-1, 1]) * jnp.hypot(jnp.where(passed, 1, EARLY_WIDENING) * changes, half_width)
    is_reached = iteration.belief.scale.forward(iteration.runs.least) < iteration.threshold
    interval = jnp.where((passed | is_reached) & ~iteration.runs.is_flat, interval, as_float([-jnp.inf, jnp.inf]))
    # A failed run that counts as a failure has no output to average.
    is_lost = jnp.any(iteration.candidates.values() == -jnp.inf)
    is_broken = (status == Status.CONVERGED) & ~jnp.isfinite(value + changes.sum() + half_width)
    status = first_status((is_lost, Status.FAILED_CALLS), (is_broken, Status.NUMERICAL_BREAKDOWN), otherwise=status)
    return jnp.where(is_lost, jnp.nan, value), interval, status
