"""Candidate populations: one that follows the surrogate's event, and one that stays fixed."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrare._core.compilation import compiled
from jaxrare._core.control import branch, placeholder, repeat
from jaxrare._core.keys import split_at
from jaxrare._core.numerics import MANY_INPUTS, as_float, ratio, resample, sums
from jaxrare._core.settings import Settings
from jaxrare.estimators._answer import FEWEST_HITS
from jaxrare.learning._candidates import PLAUSIBLE_SIGMAS, Candidates
from jaxrare.learning._iteration import Iteration
from jaxrare.learning._parts import Population
from jaxrare.learning._regions import REGIONS, Particles, particles_of
from jaxrare.problem._runs import Runs
from jaxrare.problem._task import Task
from jaxrare.sampling import Density, Isotropic, fit_mixture
from jaxrare.sampling._mixture_fit import fit_in_subspace
from jaxrare.surrogate._wrappers import EDGE

_MANY_MODES = 8  # each point costs a prediction for every mode
_EXPENSIVE_SHARE = 3 / 8  # of the points, where predictions take most of an iteration's time
_GRADIENTS = 128  # that a subspace is found from
_MINOR = 0.1  # failing runs get a full share of the density once they hold this share of the event's probability

# With this many points over the tolerance squared, sampling error is a small part of the tolerance.
POINTS_PER_PRECISION, _FINAL_SIZES = 256, (2**19, 2**24)


def is_expensive(runs: Runs) -> bool:
    """Whether a prediction is."""
    return runs.u.shape[1] > MANY_INPUTS or (runs.modes is not None and runs.modes.shape[1] >= _MANY_MODES)


class MixturePopulation(Settings, Population):
    """Points from a Gaussian mixture fitted to where the surrogate puts the event, or might.

    Particle searches find the regions {mean < t} and {mean - 3 sd < t}, and a mixture q is fitted to
    their particles. Its points have the exact weights phi(u) / q(u). Each further round refits q to the
    last one's points, which corrects the regions' shares and picks up any that were missed. With more than 32
    inputs the mixture lies in the six directions in which the surrogate varies most over the event.

    Args:
        size: points in each iteration. A system of 8 or more modes, or more than 32 inputs, takes 3/8 of them.
        rounds: fits of the mixture in each iteration.
        samples: at least this many points give the final estimate. By default enough for the stop's tolerance.
    """

    _traced = ("samples",)

    size: int = 2**14
    rounds: int = 2
    samples: int | None = None

    def __post_init__(self) -> None:
        self._require_counts("size", "samples", least=1000, most=10**9)
        self._require_counts("rounds")

    def draw(self, key: Array, iteration: Iteration) -> Candidates:
        def sample(index: Array, particles: Particles) -> Candidates:
            fit_key, draw_key = split_at(key, len(REGIONS) + index, 2)
            density = self._density(fit_key, iteration, particles)
            return iteration._at(particles.threshold).draw(draw_key, density, size)

        def refine(index: Array, state: tuple[Particles, Candidates]) -> tuple[Particles, Candidates]:
            particles, candidates = state[0], sample(index, state[0])

            def resampled() -> Particles:
                threshold = (
                    iteration.with_candidates(candidates).threshold if iteration.is_quantile else iteration.threshold
                )
                return _resample(key, index, candidates, threshold, particles.u, particles.weights)

            return branch(index + 1 < self.rounds, resampled, lambda: particles), candidates

        size = int(self.size * _EXPENSIVE_SHARE) if is_expensive(iteration.runs) else self.size
        alpha = iteration.level if iteration.is_quantile else as_float(0)
        arguments = iteration.belief, iteration.dimension, iteration._failed_side, alpha, iteration.threshold
        particles = particles_of(key, *arguments)
        return repeat(self.rounds, refine, (particles, placeholder(lambda: sample(jnp.int32(0), particles))))[1]

    def _density(self, key: Array, iteration: Iteration, particles: Particles) -> Density:
        if iteration.dimension <= MANY_INPUTS:
            return fit_mixture(key, particles.u, particles.weights)
        gradients = _gradients(key, iteration._at(particles.threshold).belief, particles)
        return fit_in_subspace(key, particles.u, particles.weights, gradients)

    def final_sample_size(self, iteration: Iteration) -> Any:
        is_slow = iteration.runs.gradients is not None or is_expensive(iteration.runs)
        least = _FINAL_SIZES[0] // (4 if is_slow else 1)
        return _size_for(iteration.accuracy, least) if self.samples is None else as_float(self.samples)


@compiled
def _gradients(key: Array, surrogate: Any, particles: Particles) -> Array:
    return surrogate.gradients(particles.u[resample(key, particles.weights, _GRADIENTS)])


@compiled
def _size_for(tolerance: Any, least: int) -> Array:
    return as_float(jnp.clip(POINTS_PER_PRECISION / jnp.square(tolerance), least, _FINAL_SIZES[1]))


@compiled
def _resample(
    key: Array, index: Array, candidates: Candidates, threshold: Array, particles: Array, weights: Array
) -> Particles:
    """New particles: equal shares for the predicted and the plausible event, and one for failing runs that matter."""
    masses = jnp.exp(candidates.log_weights)
    predicted = masses * (candidates.values() <= threshold)
    plausible = masses * (candidates.values(-PLAUSIBLE_SIGMAS) <= threshold)
    failing = masses * (jnp.abs(candidates.works) < EDGE)
    totals = sums(predicted, plausible, failing)
    shares = ratio(predicted, totals[0]) + ratio(plausible, totals[1]) + ratio(failing, totals[2] + _MINOR * totals[0])
    picked = candidates.points(resample(split_at(key, len(REGIONS) + index, 3)[2], shares, len(particles)))
    return Particles(jnp.where(sum(totals) > 0, picked, particles), jnp.where(sum(totals) > 0, 1, weights), threshold)


class FixedPopulation(Settings, Population):
    """The same points in every iteration, as in AK-MCS.

    Args:
        size: the number of points.
        density: a `jaxrare.sampling.Density`. By default the inputs' own, which sees levels down to about 100 / size.
    """

    _traced = ("density",)

    size: int = 10**6
    density: Density | None = None

    def __post_init__(self) -> None:
        self._require_counts("size", least=10, most=10**9)
        if not isinstance(self.density, Density | None):
            raise TypeError(f"density must be a jaxrare.sampling.Density, not {self.density!r}")

    def draw(self, key: Array, iteration: Iteration) -> Candidates:
        return iteration.draw(iteration.study_key, self.density or Isotropic(iteration.dimension), self.size)

    def is_blind(self, task: Task) -> Array | bool:
        return task.is_quantile and self.density is None and task.level * self.size < FEWEST_HITS
