"""Subset simulation (Au and Beck, 2001) with adaptive conditional sampling (Papaioannou and others, 2015)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare import estimators
from jaxrare._core.numerics import as_float, as_int
from jaxrare._core.shapes import Key, Values
from jaxrare.methods._base import Method, Outcome
from jaxrare.methods.sampling._sample import WeightedRuns
from jaxrare.problem._runs import Batch, Runs
from jaxrare.problem._status import Status, first_status
from jaxrare.problem._task import Task
from jaxrare.sampling._particles import conditional_proposal

_FIRST_STEP, _ACCEPTANCE = 0.6, 0.44  # Papaioannou's first step, and the rate that it is then tuned to
_LEAST_SPREAD = 0.05  # so that chains still move along an input on which their seeds agree


class _State(NamedTuple):
    batch: Batch
    status: Array
    key: Key
    chains: Array
    """(length, chains): the runs that are this level's sample, by index."""
    position: Array
    """The next row of ``chains`` to fill."""
    threshold: Array
    mass: Array
    levels: Array
    spread: Array
    step: Array
    weights: Array
    """Of each run: the mass of the finished levels' points that stayed behind."""
    families: Array
    failed_mass: Array


class SubsetSimulation(Method):
    """Markov chains that work their way into the event, level by level. No surrogate, any number of inputs.

    Args:
        samples: points in each level. A level of 1e-9 costs about 8 times this many calls.
        level_probability: the share of each level that seeds the next, p_0. It is rounded to one over a whole number.
        max_levels: the search gives up at about ``level_probability ** max_levels``.

    >>> import jax, jaxrare
    >>> case, method = jaxrare.benchmarks.single_region(), SubsetSimulation(samples=50_000)
    >>> print(f"{jaxrare.probability(jax.random.key(0), case.problem, case.threshold, method=method).estimate:.0e}")
    3e-05
    """

    _weighs_its_runs = True

    samples: int = 10_000
    level_probability: float = 0.1
    max_levels: int = 20

    def __post_init__(self) -> None:
        self._require_positive("level_probability", below=0.51)
        self._require_counts("samples", least=2 * round(1 / self.level_probability), most=10**8)
        self._require_counts("max_levels")

    @property
    def _shape(self) -> tuple[int, int]:
        length = round(1 / self.level_probability)
        return length, self.samples // length

    def _most_calls(self, task: Task) -> int:
        length, chains = self._shape
        return chains * (1 + (length - 1) * self.max_levels)

    def init(self, key: Key, task: Task, runs: Runs, *earlier: Any) -> _State:
        one, capacity = as_float(1), len(runs.y)
        return _State(
            Batch(jax.random.normal(jax.random.fold_in(key, 0), (self._shape[1], task.dimension))),
            as_int(Status.RUNNING),
            key,
            chains=jnp.zeros(self._shape, jnp.int32),
            position=as_int(0),
            threshold=one * jnp.inf,
            mass=one,
            levels=as_int(1),
            spread=jnp.ones(task.dimension),
            step=_FIRST_STEP * one,
            weights=jnp.zeros(capacity),
            families=jnp.zeros(capacity, jnp.int32),
            failed_mass=0 * one,
        )

    def tell(self, task: Task, state: _State, runs: Runs, y: Values, *derivatives: Array) -> _State:
        move_key, level_key = jax.random.split(jax.random.fold_in(state.key, runs.size))
        first, new = state.levels == 1, runs.size - len(y) + jnp.arange(len(y), dtype=jnp.int32)
        current = state.chains[state.position - 1]
        accept = first | (task._sided(y) < state.threshold)
        gain = jnp.where(first, 0, 1 / jnp.sqrt(as_float(state.position) + first))
        state = state._replace(
            chains=state.chains.at[state.position].set(jnp.where(accept, new, current)),
            position=state.position + 1,
            step=state.step * jnp.exp(gain * (as_float(accept).mean() - _ACCEPTANCE)),
            families=lax.dynamic_update_slice(state.families, jnp.where(first, new, state.families[current]), new[:1]),
            # Past the first level this counts proposals, which gives the order of magnitude only.
            failed_mass=state.failed_mass + state.mass * jnp.sum(~jnp.isfinite(y)) / state.chains.size,
        )
        full = state.position == len(state.chains)
        # The long buffers stay out of the branches, which would copy them at every step.
        light = state._replace(weights=jnp.zeros(state.chains.size), families=new)
        closed = lax.cond(full, lambda: self._close_level(level_key, task, light, runs), lambda: light)
        weights = state.weights.at[state.chains.ravel()].add(closed.weights)
        state = closed._replace(weights=weights, families=state.families)
        step = jnp.where(state.levels == 1, 1, jnp.minimum(state.step * state.spread, 1))
        ends = runs.u[state.chains[state.position - 1]]
        return state._replace(batch=Batch(conditional_proposal(move_key, ends, step)))

    def _close_level(self, key: Key, task: Task, state: _State, runs: Runs) -> _State:
        """The next level's start. Its ``weights`` are those that this level's members gain."""
        members, count = state.chains.ravel(), state.chains.shape[1]
        values = task._sided(runs.y[members])
        # Counting what is strictly below keeps the level's probability right when values tie.
        rank = (count + 0.5) / len(values)
        threshold = estimators.quantile(values, jnp.zeros(len(values)), rank, interpolate=False)
        point_mass = state.mass / len(values)
        below = jnp.sum(values < threshold)
        reached = point_mass * count <= task.level * 1.001 if task.is_quantile else threshold <= task.level
        status = first_status(
            (reached | (threshold == -jnp.inf), Status.CONVERGED),
            (below == 0, Status.PLATEAU),
            (state.levels >= self.max_levels, Status.MAX_CALLS),
            otherwise=Status.RUNNING,
        )
        stays = (values >= threshold) | (status != Status.RUNNING)
        slots = jnp.arange(count)
        members_below = members[jnp.nonzero(values < threshold, size=count)[0]]
        seeds = members_below[jnp.where(slots < below, slots, (jax.random.uniform(key, (count,)) * below).astype(int))]
        return state._replace(
            status=status,
            chains=state.chains.at[0].set(seeds),
            position=as_int(1),
            threshold=threshold,
            mass=point_mass * below,
            levels=state.levels + (status == Status.RUNNING),
            spread=jnp.clip(runs.u[seeds].std(axis=0), _LEAST_SPREAD, 1),
            weights=point_mass * stays,
        )

    def _weighted(self, state: _State, runs: Runs) -> WeightedRuns:
        return WeightedRuns(runs.u, runs.y, jnp.log(state.weights * len(runs.y)), state.failed_mass, state.families)

    def finish(self, task: Task, runs: Runs, *states: Any) -> Outcome:
        (state,) = states
        outcome = self._weighted(state, runs).outcome(task)
        return with_pilot_status(outcome, state.status)._replace(details=outcome.details | {"levels": state.levels})


def with_pilot_status(outcome: Outcome, search: Array) -> Outcome:
    """If the search for the event ended badly, that is the cause to name."""
    vaguer = (search == Status.CONVERGED) | (outcome.status == Status.FAILED_CALLS)
    vaguer |= (search == Status.MAX_CALLS) & (outcome.status == Status.EVENT_NOT_SEEN)
    return outcome._replace(status=jnp.where(vaguer, outcome.status, search))
