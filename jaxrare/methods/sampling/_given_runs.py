"""Runs at points that were chosen beforehand."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrare._core.numerics import as_float, as_int
from jaxrare._core.shapes import Key, Values
from jaxrare.methods._base import Method, Outcome
from jaxrare.problem._runs import Batch, Runs
from jaxrare.problem._status import Status
from jaxrare.problem._task import Task


class _State(NamedTuple):
    batch: Batch
    status: Array


class GivenRuns(Method):
    """One batch and no estimate. As a method it has a study's validation, journal, workers and progress."""

    _differentiable: ClassVar[bool] = False
    _traced = ("u",)

    u: Any

    def __repr__(self) -> str:
        return "fresh runs"

    @property
    def _keeps_responses(self) -> bool:
        return True

    def _most_calls(self, task: Task) -> int:
        return len(self.u)

    def init(self, key: Key, task: Task, runs: Runs, *earlier: Any) -> _State:
        return _State(Batch(self.u, as_int(len(self.u))), as_int(Status.RUNNING))

    def tell(self, task: Task, state: _State, runs: Runs, y: Values, *derivatives: Array) -> _State:
        return state._replace(status=as_int(Status.CONVERGED))

    def finish(self, task: Task, runs: Runs, *states: Any) -> Outcome:
        return Outcome(as_float(1), jnp.ones(2), states[0].status, {"values": runs.values})
