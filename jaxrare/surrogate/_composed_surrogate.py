"""From the leaders' fits and the runs to a belief about a formula, and the surrogate that a study of one keeps."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrare._core.compilation import compiled
from jaxrare._core.control import each
from jaxrare._core.numerics import as_float, take
from jaxrare._core.threads import on_one_blas_thread
from jaxrare.problem._runs import Responses, Runs
from jaxrare.problem._task import Task
from jaxrare.surrogate._belief import Belief
from jaxrare.surrogate._composed import Composed, Shared
from jaxrare.surrogate._conditioning import Needs, condition, data_of
from jaxrare.surrogate._formula import Formula
from jaxrare.surrogate._members import Followers, Members, Ranking
from jaxrare.surrogate._surrogate import Surrogate
from jaxrare.surrogate._transform import ScaledInputs, scaled_inputs
from jaxrare.surrogate._wrappers import with_inputs


def worked(runs: Runs) -> Array:
    """A run has failed as a whole if the formula lacks an output. A NaN of the formula's own is no fault of the run."""
    has_value = jnp.isfinite(runs.values).reshape(len(runs.y), -1).any(axis=1)
    return runs.used & (has_value | jnp.isfinite(runs.responses.values).all(axis=1))


@compiled
def of_leaders(formula: Formula, runs: Runs, leaders: Array) -> tuple[Runs, Array, Any]:
    """The runs over the read inputs with no outputs, and each leader's outputs and gradients, a row each."""
    values, gradients = runs.responses
    y = jnp.where(worked(runs), values[:, leaders].T, jnp.nan)
    v = jnp.where(runs.used[:, None], formula.reads.project(runs.u), 0)
    own = Runs(v, y[0], runs.size, runs.calls, runs.iterations, ids=runs.ids)
    return own, y, None if gradients is None else gradients[:, leaders].swapaxes(0, 1)


def composed(
    settings: Any, task: Task | None, inputs: ScaledInputs, runs: Runs, kept: "Kept", factors: Array
) -> tuple[Any, Shared, Composed]:
    """The fits, with what they have learnt for the next ones; what the modes' beliefs share; and their stack."""
    own, y, gradients = of_leaders(kept.formula, runs, kept.ranking.leaders)
    # A jump is placed by the level that is asked, and a member has none. So no settings ask for regimes.
    needs, one = Needs.of(None, task, own, None), as_float(1)

    def conditioned(row: tuple[Any, Array, Any]) -> tuple[Any, Belief]:
        leader = own._replace(y=row[1], gradients=row[2])
        fit, belief = condition(settings, data_of(inputs, leader, one), leader, row[0], one, needs)
        return fit, with_inputs(belief, None)

    fits, stacked = each(conditioned, (kept.fits, y, gradients))
    followers = Followers.of(own, runs.responses.values, kept.ranking) if len(kept.formula.members) > 1 else None
    shared = Shared(kept.formula, Members(inputs, stacked, kept.ranking, followers), kept.signs)
    return fits, shared, Composed.stack(shared, runs, factors)


class Kept(NamedTuple):
    """What the modes' surrogates have in common."""

    formula: Formula
    signs: Array
    fits: Any
    ranking: Ranking
    responses: Any = None
    values: Any = None
    """(runs, modes)."""
    factors: Any = None


class ComposedSurrogate(Surrogate):
    """The `Surrogate` of a formula of a solver's outputs. Its ``_fit`` is the index of its mode."""

    _kept: Any = None

    def _stack(self, task: Task | None) -> tuple[Runs, Shared, Composed]:
        kept, size = self._kept, self._size
        runs = Runs(self._u, kept.values[:, 0], size, size, size, kept.values, responses=kept.responses)._trimmed()
        arguments = self._settings, task, scaled_inputs(kept.formula.reads.inputs), runs, kept, kept.factors
        return runs._replace(responses=None), *on_one_blas_thread(composed, *arguments)[1:]

    def _view(self, task: Task | None = None) -> tuple[Runs, Belief]:
        runs, shared, stacked = self._stack(task)
        y, belief = _row((runs.modes.T, stacked), self._fit)
        return runs._replace(y=y, modes=None), belief.with_shared(shared)

    @property
    def coordinates(self) -> str:
        """Those that the fit of the most important of the solver's outputs chose."""
        return self._settings._coordinates_of(take(self._kept.fits, 0))

    def _with_responses(self, extended: Any, fresh: Array) -> "ComposedSurrogate":
        """With the solver's outputs of runs that have been added. ``extended(buffer, rows)`` appends."""
        values, gradients = self._kept.responses
        if gradients is not None:
            gradients = extended(gradients, jnp.full((len(fresh), *gradients.shape[1:]), jnp.nan))
        responses = Responses(extended(values, fresh), gradients)
        return replace(self, _kept=self._kept._replace(responses=responses, values=jnp.atleast_2d(self._y).T))


_row = compiled(take)


def kept_of(evidence: Any) -> Kept | None:
    """None unless a result's evidence is the surrogate of a formula, or of a system of its outputs."""
    return getattr(getattr(evidence, "_stacked", evidence), "_kept", None)
