"""From an iteration's candidates to the answer in the output's units, with its interval."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrare._core.compilation import compiled, compiled_with
from jaxrare._core.control import branch, repeat
from jaxrare._core.keys import split_at
from jaxrare._core.numerics import Z95, as_float, as_int, choose
from jaxrare._core.shapes import Flag, Pair, Scalar
from jaxrare.estimators._answer import Answer, read_interval
from jaxrare.learning._candidates import Candidates, doubt_of
from jaxrare.learning._iteration import Iteration
from jaxrare.learning.policies._verification import Correction
from jaxrare.problem._runs import Runs
from jaxrare.surrogate._scale import Scale


class _Totals(NamedTuple):
    """Running totals over populations, on the surrogate's scale."""

    estimate: Array
    interval: Array
    error: Array
    """The standard error of the probability."""
    probability: Array
    hits: Array
    hull: Array
    """Of the populations' intervals."""


def tail_estimate(
    iteration: Iteration, passed: Flag, final: Any, trusted: Flag, correction: Correction | None = None
) -> tuple[Scalar, Pair, Answer]:
    """The probability or the quantile, its interval, and the sample's own answer.

    The check has ``passed`` at this level, and the surrogate is ``trusted`` if it has at the study's own.

    A ``final`` estimate may average over many fresh populations of the usual size. So any accuracy
    takes the same memory and the same programs.
    """
    candidates, size = iteration.candidates, len(iteration.candidates.mean)
    fresh = False if iteration._final_size is None else final
    fresh = fresh if fresh is False or correction is None else fresh & ~correction.is_whole
    blocks, shifts, total = _begin(fresh, iteration._final_size, size, iteration.check._replace(margin=None), passed)
    doubt = branch(
        iteration.belief.any_failed, lambda: doubt_of(candidates, iteration.threshold).mass, lambda: as_float([0, 0])
    )

    def add(index: Any, total: _Totals) -> _Totals:
        block = branch(fresh, lambda: redrawn(iteration, index), lambda: iteration)
        answer = Answer(block.threshold, block.probability, block.hits)
        return _add(block.is_quantile, block._aim, block.candidates, answer, shifts, doubt, blocks, total)

    total = add(0, total) if fresh is False else repeat(blocks, add, total)
    total = total if correction is None else _corrected(iteration.is_quantile, total, correction)
    own = Answer(iteration.threshold, iteration.probability, iteration.hits)
    return _end(iteration.is_quantile, iteration.belief.scale, iteration.runs, own, total, trusted)


def redrawn(iteration: Iteration, index: Any) -> Iteration:
    """With another population of the same density and size."""
    (key,), candidates = split_at(iteration.study_key, index, 1), iteration.candidates
    return iteration.with_candidates(iteration.draw(key, candidates.density, len(candidates.mean)))


@compiled
def _begin(fresh: Any, final_size: Any, size: int, check: Any, passed: Array) -> tuple[Array, Array, _Totals]:
    blocks = jnp.where(fresh, jnp.ceil(final_size / size), 1) if final_size is not None else 1
    shifts = as_float([Z95, -Z95] if check.shifts is None else check.shifts)
    shifts = shifts if check.early_shifts is None else jnp.where(passed, shifts, check.early_shifts)
    zero = as_float(0)
    return as_int(blocks), shifts, _Totals(zero, jnp.zeros(2), zero, zero, zero, as_float([jnp.inf, -jnp.inf]))


@compiled_with(static="is_quantile")
def _add(
    is_quantile: bool,
    level: Array,
    candidates: Candidates,
    answer: Answer,
    shifts: Array,
    doubt: Array,
    blocks: Array,
    total: _Totals,
) -> _Totals:
    count, (probability, cov, _) = as_float(blocks), answer.probability
    interval = read_interval(
        is_quantile, level, answer, candidates.values, shifts, candidates.log_weights, doubt, count
    )
    error = jnp.where(probability > 0, probability * cov, 0) / count
    return _Totals(
        total.estimate + answer.estimate(is_quantile) / count,
        total.interval + interval / count,
        jnp.hypot(total.error, error),
        total.probability + probability / count,
        total.hits + answer.hits,
        jnp.stack([jnp.minimum(total.hull[0], interval[0]), jnp.maximum(total.hull[1], interval[1])]),
    )


@compiled_with(static="is_quantile")
def _corrected(is_quantile: bool, total: _Totals, correction: Correction) -> _Totals:
    """The correction's error and the sample's are independent."""
    moves = correction.shifts[jnp.array([0, 2, 1])] if is_quantile else correction.log_factors
    sides = jnp.abs(total.interval - total.estimate if is_quantile else jnp.log(total.interval / total.estimate))
    ends = moves[0] + jnp.array([-1, 1]) * jnp.hypot(jnp.where(correction.is_whole, 0, sides), moves[1:] - moves[0])
    if is_quantile:
        estimate, interval = total.estimate + moves[0], total.estimate + ends
    else:
        estimate, interval = total.estimate * jnp.exp(moves[0]), total.estimate * jnp.exp(ends)
    error = jnp.where(correction.is_whole, 0, total.error)
    return choose(jnp.any(moves != 0), total._replace(estimate=estimate, interval=interval, error=error), total)


@compiled_with(static="is_quantile")
def _end(
    is_quantile: bool, scale: Scale, runs: Runs, own: Answer, total: _Totals, passed: Array
) -> tuple[Array, Array, Answer]:
    """The answer claims no more than the runs show.

    Outputs that never varied say nothing about what lies beyond them. And until the stopping rule
    is met, it takes a run in the event to show that the model gets there at all.
    """
    cov = jnp.where(total.probability > 0, total.error / total.probability, jnp.inf)
    answer = Answer(own.threshold, own.probability._replace(estimate=total.probability, cov=cov), total.hits)
    least, flat = runs.least, runs.is_flat
    if is_quantile:
        # Where the quantile may be a sentinel or an ordinary output, a mean over the populations would be neither.
        is_torn = jnp.any(scale.inverse(total.hull) == scale.sentinel)
        estimate, interval = map(scale.inverse, choose(is_torn, (own.threshold, total.hull), total[:2]))
        interval += jnp.array([-0.5, 0.5]) * scale.resolution.at(estimate)  # so it holds the rounded quantile too
        interval = jnp.where(passed, interval, interval.at[1].max(least))
        return jnp.where(flat, least, estimate), jnp.where(flat, jnp.stack([-jnp.inf, least]), interval), answer
    interval = jnp.where(passed | (scale.forward(least) < own.threshold), total.interval, total.interval.at[0].set(0))
    return jnp.minimum(total.estimate, 1), jnp.where(flat, as_float([0, 1]), jnp.minimum(interval, 1)), answer
