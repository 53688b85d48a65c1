"""What the loop shows its parts: the belief, and the tail that it gives."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrare._core.compilation import compiled, compiled_with
from jaxrare._core.keys import split_at
from jaxrare._core.module import Module
from jaxrare._core.numerics import as_float
from jaxrare._core.shapes import Count, Covariance, Flag, Key, Pair, Points, Scalar, Values
from jaxrare.estimators import Probability
from jaxrare.estimators._answer import Answer, read_answer
from jaxrare.learning._candidates import Candidates, draw_candidates
from jaxrare.learning._margin import Margin, margin_of
from jaxrare.learning._regions import searched
from jaxrare.problem._runs import Runs
from jaxrare.problem._task import Task
from jaxrare.sampling import Density
from jaxrare.surrogate._belief import Belief, predicted
from jaxrare.surrogate._scale import Scale

ACCURACY = 0.04
"""The relative error in a probability that a study aims at by default."""


class Keys(NamedTuple):
    """The study's key, and one for each job of an iteration."""

    study: Key
    fit: Key
    draw: Key
    check: Key
    select: Key
    search: Key

    @staticmethod
    @compiled
    def of(study: Key, index: Any) -> "Keys":
        fit, *others = split_at(study, index, 4)
        return Keys(study, fit, *others, split_at(fit, 0, 2)[1])  # type: ignore[call-arg]


class Check(NamedTuple):
    """What a stopping criterion found.

    Attributes:
        passed: whether the rule holds in this iteration.
        error: the quantity that it compares with its tolerance, for ``history["error"]``.
        recorded: a scalar for each name in the criterion's ``recorded``.
        shifts: the interval is read from the mean plus each of these two multiples of the sd, the first
            of which gives less probability. By default (1.96, -1.96).
        early_shifts: those to use until the study has passed. By default the same.
        margin: the points in doubt, if the criterion has drawn them. The acquisition then need not.
        sampled: the answer from runs alone, which `ImportanceCorrection` adds.
    """

    passed: Flag
    error: Scalar
    recorded: dict[str, Array] | None = None
    shifts: Pair | None = None
    early_shifts: Pair | None = None
    margin: Margin | None = None
    sampled: Any = None


class Iteration(Module):
    """What the parts of one iteration see. A pytree.

    Points are in standard space. Outputs are on the surrogate's scale, a rising function of the output
    (of its negative for an upper tail), so the event is always ``mean < threshold``. `to_output` turns that back.

    Attributes:
        runs: the `jaxrare.methods.Runs` so far.
        study_key: the same in every iteration, for a population that stays fixed.
        belief: the `jaxrare.surrogate.Belief` about the output.
        level: what was asked: alpha, or the threshold in the output's own units. For a system it is 0.
        threshold: the one that was asked, or the estimate of the quantile.
        accuracy: the relative error in the probability that the stopping criterion aims at.
        candidates: this iteration's `Candidates`. A population does not see this field or the later ones.
        probability: the `jaxrare.estimators.Probability` of the event below the threshold.
        hits: how many candidates are in the event.
        check: the stopping criterion's `Check`, which policies and the acquisition see.
        reserved: how many runs of the next batch the policies have taken. Only the acquisition sees it.
        max_calls: the budget.
        last_error: that of the last iteration's check, as the policies left it, or NaN.
    """

    is_quantile: bool = eqx.field(static=True)
    runs: Runs
    study_key: Key
    belief: Any
    level: Scalar
    threshold: Scalar
    _sign: Scalar
    _failed_side: Count
    accuracy: Any = ACCURACY
    _min_distance: Any = 0.0
    _final_size: Any = None
    """How many points the final estimate will rest on, or None for no more than an iteration's."""
    candidates: Candidates = None  # type: ignore[assignment]
    probability: Probability = None  # type: ignore[assignment]
    hits: Count = None  # type: ignore[assignment]
    check: Check = None  # type: ignore[assignment]
    reserved: Any = 0
    max_calls: Any = jnp.inf
    last_error: Any = jnp.nan

    @property
    def dimension(self) -> int:
        return self.runs.u.shape[1]

    def predict(self, u: Points) -> tuple[Values, Values]:
        """The surrogate's mean and sd at points of shape (n, d)."""
        return predicted(self.belief, u)[:2]

    @compiled
    def covariance(self, u: Points) -> Covariance:
        """The covariance matrix of the surrogate's errors at points of shape (n, d)."""
        return self.belief.covariance(u)

    def to_output(self, values: Array) -> Array:
        """From the surrogate's scale to the output's own units. A system's margin has none, and stays as it is."""
        return self._sign * self.belief.scale.inverse(values)

    def from_output(self, values: Array) -> Array:
        """The inverse of `to_output`."""
        return self.belief.scale.forward(self._sign * values)

    def draw(self, key: Key, density: Density, size: int) -> Candidates:
        """``size`` points from a density, with their weights and predictions."""
        return draw_candidates(key, self.belief, density, size, self._failed_side)

    def with_candidates(self, candidates: Candidates) -> "Iteration":
        """With these candidates, and the threshold and the probability that they give."""
        if not isinstance(candidates, Candidates):
            raise TypeError(f"a population must return jaxrare.learning.Candidates, not a {type(candidates).__name__}")
        threshold, probability, hits = _answer(self.is_quantile, self._aim, candidates, self.belief.scale)
        return replace(self._at(threshold), candidates=candidates, probability=probability, hits=hits)

    def margin(self, key: Key) -> Margin:
        """A few hundred weighted candidates that stand for all whose side is in doubt, with their correlations."""
        if self.check is not None and self.check.margin is not None:
            return self.check.margin
        return margin_of(key, self.candidates, self.threshold, self.belief)

    @property
    def _aim(self) -> Scalar:
        """Whichever of alpha and the threshold is given."""
        return self.level if self.is_quantile else self.threshold

    def _at(self, threshold: Scalar) -> "Iteration":
        return replace(self, belief=self.belief.at_level(threshold), threshold=threshold)


def begin(keys: Keys, task: Task, runs: Runs, belief: Belief) -> Iteration:
    """The iteration for a task's question, as a population sees it."""
    if task.system is not None:
        runs, belief = searched(keys.search, belief, runs)
    level, threshold = (task.level, as_float(0)) if task.is_quantile else _levels(task.sign, task.level, belief.scale)
    arguments = runs, keys.study, belief.at_level(threshold), level, threshold, task.sign, task.failed_side
    return Iteration(task.is_quantile, *arguments)


@compiled
def _levels(sign: Scalar, level: Scalar, scale: Scale) -> tuple[Scalar, Scalar]:
    return jnp.multiply(sign, level), scale.level(level)


@compiled_with(static="is_quantile")
def _answer(is_quantile: bool, level: Scalar, candidates: Candidates, scale: Scale) -> Answer:
    return read_answer(is_quantile, level, candidates.values(), candidates.log_weights, scale.clear_of_sentinel)
