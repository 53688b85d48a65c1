"""The answer of a method that weights the model's own runs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrare.estimators._answer import Answer, read_answer, read_interval
from jaxrare.estimators._probability import clustered_probability
from jaxrare.methods._base import Outcome
from jaxrare.problem._status import NEGLIGIBLE, Status, first_status
from jaxrare.problem._task import Task

# Noisy weights mean a poor density. Chains are noisy by nature, and their interval is made for that.
_LARGEST_COV, _LARGEST_COV_OF_CHAINS = 0.5, 1.0


class WeightedRuns(NamedTuple):
    """Runs whose weighted indicator, averaged over all rows, estimates any probability."""

    u: Array
    y: Array
    log_weights: Array
    failed_mass: Array
    """The probability of a failed run."""
    families: Array | None = None
    """For runs that are not independent: the index of the independent run that each descends from."""

    @classmethod
    def independent(cls, u: Array, y: Array, log_weights: Array) -> "WeightedRuns":
        return cls(u, y, log_weights, jnp.where(jnp.isfinite(y), 0, jnp.exp(log_weights)).mean())

    def with_outputs(self, y: Array, size: Array) -> "WeightedRuns":
        """The same runs with another output, from a log of ``size`` runs that ends with them."""
        y = lax.dynamic_slice_in_dim(y, jnp.maximum(size - len(self.y), 0), len(self.y))
        return self._replace(y=y, failed_mass=jnp.where(jnp.isfinite(y), 0, jnp.exp(self.log_weights)).mean())

    def values(self, task: Task) -> Array:
        return jnp.where(self.log_weights > -jnp.inf, task._sided(self.y), jnp.inf)

    def answer(self, task: Task) -> Answer:
        values = self.values(task)
        answer = read_answer(task.is_quantile, task.level, values, self.log_weights)
        if self.families is None:
            return answer
        event = values <= answer.threshold if task.is_quantile else values < answer.threshold
        return answer._replace(probability=clustered_probability(event, self.log_weights, self.families))

    def outcome(self, task: Task, answer: Answer | None = None) -> Outcome:
        """A method that knows more than these runs tell gives its own ``answer``."""
        values, answer = self.values(task), answer or self.answer(task)
        doubt = jnp.array([0, jnp.where(task.failed_side == 0, self.failed_mass, 0)])
        if task.is_quantile:
            interval = read_interval(True, task.level, answer, lambda _: values, jnp.zeros(2), self.log_weights, doubt)
        else:
            interval = jnp.minimum(answer.probability.interval + doubt, 1)
        largest_cov = _LARGEST_COV if self.families is None else _LARGEST_COV_OF_CHAINS
        status = first_status(
            ((doubt[1] > NEGLIGIBLE * answer.probability.estimate) | jnp.isinf(answer.threshold), Status.FAILED_CALLS),
            (answer.hits == 0, Status.EVENT_NOT_SEEN),
            (answer.is_too_noisy(task.is_quantile, largest_cov), Status.TOO_FEW_SAMPLES),
        )
        # With under two runs below it, a quantile is just the sample's extreme.
        estimate = jnp.where(task.is_quantile & (answer.hits < 3), jnp.nan, answer.estimate(task.is_quantile))
        return Outcome(estimate, interval, status, {"cov": answer.probability.cov}, self)
