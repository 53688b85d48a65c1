"""Importance sampling on the model itself."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrare._core.numerics import resample
from jaxrare._core.settings import require_choice
from jaxrare._core.shapes import Key
from jaxrare.estimators._answer import read_answer
from jaxrare.methods._base import Method, Outcome
from jaxrare.methods.form._form import FORM
from jaxrare.methods.sampling._monte_carlo import Draw, OneDraw
from jaxrare.methods.sampling._sample import WeightedRuns
from jaxrare.methods.sampling._subset import SubsetSimulation, with_pilot_status
from jaxrare.problem._runs import Runs
from jaxrare.problem._status import Status
from jaxrare.problem._task import Task
from jaxrare.sampling import Isotropic, Mixture, fit_mixture, isotropic_scale
from jaxrare.sampling._densities import Density

_FITTED_POINTS, _FIT_ITERATIONS = 4096, 15  # bound the cost of the mixture's fit, which need not be exact
_LEAST_HITS = 50  # pilot runs that a fit needs
_REFIT_FACTOR = 5  # the refit's sample, over a level of the pilot
_DEFAULT_SCALE = 2.5  # eAK-MCS's gamma_0, for an event of unknown probability


class ImportanceSampling(OneDraw):
    """Independent runs from a density that favours the event, weighted back.

    Args:
        samples: calls for the estimate. Finding the density costs more, and ``calls`` counts both.
        density: ``"mixture"``: a Gaussian mixture, fitted to a pilot subset simulation and refitted to
            a sample of its own; it finds several regions. ``"isotropic"``: N(0, scale^2 I), for a few
            inputs. ``"design-point"``: a unit normal at `FORM`'s design point, for a single region.
            Or a `jaxrare.sampling.Density` in standard space, such as a `Mixture`.
        scale: of the isotropic density. By default 2.5 for a probability, and by alpha for a quantile.
        pilot_samples: points in each level of the pilot. The refit takes 5 times as many.

    >>> import jax, jaxrare
    >>> case, method = jaxrare.benchmarks.single_region(), ImportanceSampling()
    >>> print(f"{jaxrare.probability(jax.random.key(0), case.problem, case.threshold, method=method).estimate:.1e}")
    2.9e-05
    """

    _traced = ("density",)

    density: str | Density = "mixture"
    scale: float | None = None
    pilot_samples: int = 2000

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.density, Density):
            require_choice("density, unless it is a Density,", self.density, "mixture", "isotropic", "design-point")
        self._require_positive("scale")
        if self.scale and self.density != "isotropic":
            raise ValueError('scale is that of density="isotropic", and would have no effect on another')
        self._require_counts("pilot_samples", least=100)

    def _check(self, task: Task) -> None:
        super()._check(task)
        if isinstance(density := self.density, Density):
            width = jax.eval_shape(lambda: density.points(jax.random.key(0), jnp.arange(2))).shape[-1]
            if width != task.dimension:
                raise ValueError(f"the density has {width} dimensions, and the problem has {task.dimension} inputs")
        if self.density == "design-point" and (task.is_quantile or task.system or task.inputs._has_steps()):
            raise ValueError(
                'ImportanceSampling(density="design-point") needs one design point, which a quantile, a system and '
                'inputs from data do not have. Use density="mixture"'
            )

    def _stages(self, task: Task) -> tuple[Method, ...]:
        if isinstance(self.density, Density) or self.density == "isotropic":
            return (self,)
        if self.density == "design-point":
            return FORM(starts=1), self
        refit = ImportanceSampling(samples=_REFIT_FACTOR * self.pilot_samples)
        return SubsetSimulation(samples=self.pilot_samples), refit, self

    def _most_calls(self, task: Task) -> int:
        return sum(
            stage.samples if isinstance(stage, OneDraw) else stage._most_calls(task) for stage in self._stages(task)
        )

    def _density(self, key: Key, task: Task, runs: Runs, earlier: tuple[Any, ...]) -> Density:
        if isinstance(self.density, Density):
            return self.density
        if self.density == "isotropic":
            scale = self.scale or (isotropic_scale(task.level) if task.is_quantile else _DEFAULT_SCALE)
            return Isotropic(task.dimension, scale)
        if self.density == "design-point":
            found = (earlier[0].status == Status.CONVERGED) & (earlier[0].reliability_index > 0)
            centre = jnp.where(found, earlier[0].point, 0)
            return Mixture.of(jnp.ones(1), centre[None], jnp.eye(task.dimension)[None])
        last = earlier[-1]
        pilot = last.weighted() if isinstance(last, Draw) else SubsetSimulation()._weighted(last, runs)
        return _fit_to_event(key, task, pilot)

    def finish(self, task: Task, runs: Runs, *states: Any) -> Outcome:
        outcome = super().finish(task, runs, *states)
        # A pilot that failed is to blame only if the draw did no better.
        blame = outcome.status != Status.CONVERGED
        return with_pilot_status(outcome, jnp.where(blame, states[0].status, Status.CONVERGED))


def _fit_to_event(key: Key, task: Task, pilot: WeightedRuns) -> Mixture:
    """Fitted to the pilot's runs in the event, or to its lowest runs if too few are."""
    pick_key, fit_key = jax.random.split(key)
    values = pilot.values(task)
    threshold = read_answer(task.is_quantile, task.level, values, pilot.log_weights).threshold
    too_few = jnp.sum(values < threshold) < _LEAST_HITS
    threshold = lax.cond(too_few, lambda: jnp.sort(values)[_LEAST_HITS], lambda: threshold)
    # Runs that tie with the threshold are outside the event, and with a 0/1 output they are nearly all the runs.
    lowest = jnp.where(jnp.any(values < threshold), values < threshold, values == threshold)
    odds = jax.nn.softmax(jnp.where(lowest, pilot.log_weights, -jnp.inf))
    points = pilot.u[resample(pick_key, odds, _FITTED_POINTS)]
    return fit_mixture(fit_key, points, jnp.ones(_FITTED_POINTS), iterations=_FIT_ITERATIONS)
