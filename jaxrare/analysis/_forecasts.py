"""What a finished result expects of fresh runs on its limit state, and its answer once they are made."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import expit, logit, ndtr, ndtri

from jaxrare._core.compilation import compiled
from jaxrare._core.numerics import as_float
from jaxrare._core.shapes import Key, Pair, Points, Scalar, Values
from jaxrare.learning import Check, Iteration
from jaxrare.learning.policies._verification import Correction, Tail, on_the_limit_state
from jaxrare.learning.targets._interval import tail_estimate
from jaxrare.methods._reuse import population_on
from jaxrare.methods.form._form import TangentPlane
from jaxrare.problem._runs import Runs
from jaxrare.problem._task import Task

_LOG_ODDS = np.linspace(-12, 12, 49)  # a wide range, since a plane's tail is known exactly


class Expected(NamedTuple):
    """Points on the limit state, with margins that are negative in the event."""

    u: Points
    margins: Values
    tail: Tail
    has_edge: Any = False
    is_noisy: Any = False


class OnASurrogate(NamedTuple):
    iteration: Iteration

    @classmethod
    def of(cls, key: Key, task: Task, runs: Runs, belief: Any) -> "OnASurrogate":
        return cls(population_on(task, runs, belief, key=key))

    def expected(self, key: Key, rows: int) -> Expected:
        return _expected(self.iteration, on_the_limit_state(key, self.iteration, rows))

    def margins(self, values: Values) -> Values:
        iteration = self.iteration
        return _margins(iteration.belief.from_outputs(values) - iteration.threshold, iteration._failed_side)

    def answer(self, correction: Correction) -> tuple[Scalar, Pair]:
        yes = jnp.array(True)
        iteration = replace(self.iteration, check=Check(yes, as_float(0), None, jnp.zeros(2)))
        return tail_estimate(iteration, yes, True, yes, correction)[:2]


@compiled
def _expected(iteration: Iteration, u: Points) -> Expected:
    belief, margins = iteration.belief, iteration.predict(u)[0] - iteration.threshold
    return Expected(u, margins, Tail.of(iteration), belief.has_edge, belief.observation_noise.is_found)


def _margins(margins: Values, failed_side: Array) -> Values:
    """A failed run gets -inf if it counts as in the event, inf if as outside, and NaN if as neither."""
    return jnp.where(jnp.isfinite(margins), margins, failed_side * jnp.inf)


class OnAPlane(NamedTuple):
    """The forecast of FORM. A residual r moves its plane by r / slope, as in one step of line sampling."""

    task: Task
    plane: TangentPlane

    @classmethod
    def of(cls, task: Task, plane: TangentPlane, estimate: Scalar) -> "OnAPlane":
        return cls(replace(task, level=task.sign * estimate) if task.is_quantile else task, plane)

    def expected(self, key: Key, rows: int) -> Expected:
        point, index, slope, gradient = self.plane
        normal, z = gradient / jnp.linalg.norm(gradient), jax.random.normal(key, (rows, len(point)))
        masses = expit(logit(ndtr(-index)) + as_float(_LOG_ODDS))
        tail = Tail(slope * (ndtri(masses) + index), jnp.log(masses / ndtr(-index)))
        return Expected(point + z - jnp.outer(z @ normal, normal), jnp.zeros(rows), tail)

    def margins(self, values: Values) -> Values:
        return _margins(values - self.task.level, self.task.failed_side)

    def answer(self, correction: Correction) -> tuple[Scalar, Pair]:
        if self.task.is_quantile:
            found = self.task.level + correction.shifts
        else:
            found = jnp.minimum(ndtr(-self.plane.reliability_index) * jnp.exp(correction.log_factors), 1)
        return found[0], jnp.sort(found[1:])
