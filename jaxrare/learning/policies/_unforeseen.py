"""The end of a traced study that meets what it was compiled without."""

import jax.numpy as jnp

from jaxrare._core.control import is_tracing
from jaxrare._core.shapes import Key
from jaxrare.learning._iteration import Iteration
from jaxrare.learning.policies._policy import Past, Policy, Proposal
from jaxrare.problem._status import Status, first_status
from jaxrare.problem._task import Task


class UnforeseenOutput(Policy):
    """A model whose code showed no NaN or no jump has returned a NaN, or has tied with its limit more than once."""

    is_local = False

    def __init__(self, task: Task) -> None:
        self._task = task

    @classmethod
    def of(cls, task: Task) -> "UnforeseenOutput | None":
        """A plain call needs none: it compiles what it meets."""
        return cls(task) if is_tracing() and (task.is_finite or task.is_continuous) else None

    def propose(self, key: Key, iteration: Iteration, past: Past, rows: int) -> Proposal:
        task, runs = self._task, iteration.runs
        values = runs.values.reshape(len(runs.y), -1)
        has_failed = task.is_finite and jnp.any(runs.used[:, None] & ~jnp.isfinite(values))
        is_clipped = task.is_continuous and not task.is_quantile and jnp.any(jnp.sum(values == task.levels, axis=0) > 1)
        is_met = jnp.logical_or(has_failed, is_clipped & ~runs.is_flat)
        return Proposal(runs.u[:1], 0, status=first_status((is_met, Status.UNFORESEEN_OUTPUT)), ends=is_met)
