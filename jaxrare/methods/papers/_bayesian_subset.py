"""Bayesian subset simulation: Bect, Li and Vazquez, SIAM/ASA J. Uncertainty Quantification 5, 2017."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtr

from jaxrare import learning
from jaxrare._core.compilation import compiled
from jaxrare._core.module import Module
from jaxrare._core.numerics import as_float, as_int, choose, epsilon, ratio, resample, tiny
from jaxrare._core.settings import Settings
from jaxrare._core.shapes import Key
from jaxrare.learning import Candidates, Check, Iteration
from jaxrare.learning._candidates import RAREST
from jaxrare.methods.loop._preset import Preset
from jaxrare.problem._task import placed
from jaxrare.sampling import Density, fit_mixture
from jaxrare.sampling._particles import conditional_proposal
from jaxrare.surrogate import Kriging
from jaxrare.surrogate._belief import predicted

_MOVES, _ACCEPTANCE = 10, 0.3  # Metropolis-Hastings moves in each level, and the rate that their step is tuned to
_HALVINGS = 40  # find a level's threshold to 1e-12 of its bracket
_PRUNED = 256  # particles, on which the criterion is integrated and among which a run is chosen
_READ, _READ_AT_THE_END = 2**13, 2**19  # points of the mixture, for an iteration's estimate and for the last
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)  # for the smooth integral in `share_of_doubt_removed`


class BayesianSubsetSimulation(Preset):
    """Subset simulation on a kriging surrogate, which is refined level by level, one run at a time.

    With g_k(u) the surrogate's probability that the output is below the threshold t_k, the particles of level k
    follow phi(u) g_(k-1)(u), and t_k leaves ``level_probability`` of their mass. The next run is made at the first
    level whose misclassified mass, over its probability, exceeds its tolerance. It is the particle that is expected to
    leave the least of that mass (stepwise uncertainty reduction).

    The estimate comes from importance sampling on the last surrogate. The particles' own, which is the paper's, is
    ``details["particle_estimate"]``.

    Args:
        samples: particles in each level, m. More of them make the last level's tolerance tighter.
        level_probability: p_0.
        tolerance: of each level but the last, eta.
        final_tolerance: of the last level, as a multiple of the particle estimate's coefficient of variation.
        initial_tail: the initial Latin hypercube, of 5 points an input by default, spans each input
            from this quantile to its mirror image.

    >>> BayesianSubsetSimulation(samples=2000).loop().passes
    1
    """

    _questions: ClassVar[tuple[str, ...]] = ("probability",)

    surrogate: Any = Kriging()
    tolerance: float = 0.5
    passes: int = 1
    samples: int = 1000
    level_probability: float = 0.1
    final_tolerance: float = 0.1
    initial_tail: float = 1e-5

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_counts("samples", least=100, most=10**6)
        self._require_positive("final_tolerance")
        self._require_positive("level_probability", below=0.51)
        self._require_positive("initial_tail", below=0.5)

    def _parts(self) -> dict[str, Any]:
        return {
            "initial_design": learning.LatinHypercube(size=self._design_size, tail=self.initial_tail),
            "population": _Levels(
                size=self.samples,
                level_probability=self.level_probability,
                tolerance=self.tolerance,
                final_tolerance=self.final_tolerance,
            ),
            "stop": _EveryLevelIsResolved(),
            "acquisition": _UncertaintyReduction(),
        }


class _Level(NamedTuple):
    number: Array
    u: Array
    log_weights: Array
    """-log g_(k-1), up to a constant."""
    scores: Array
    """(mean - t_k) / sd."""
    probability: Array
    squared_cov: Array
    doubt: Array
    """The misclassified mass over the probability."""
    resolved: Array
    is_last: Array


class _Descent(Density, Module):
    """A mixture fitted to the last level's particles, with the levels that the other two parts need."""

    mixture: Density
    open_level: _Level
    """The first that is not resolved, or else the last."""
    last_level: _Level

    def points(self, key: Key, indices: Array) -> Array:
        return self.mixture.points(key, indices)

    def log_density(self, u: Array) -> Array:
        return self.mixture.log_density(u)


def _descent_of(iteration: Iteration) -> _Descent:
    if not isinstance(density := iteration.candidates.density, _Descent):
        raise TypeError("the stop and the acquisition of BayesianSubsetSimulation need its own population")
    return density


def _predicted(iteration: Iteration, u: Array) -> tuple[Array, Array]:
    mean, sd, works = predicted(iteration.belief, u)
    return placed(mean, works < 0, iteration._failed_side), jnp.maximum(sd, tiny())


def _scores(mean: Array, sd: Array, threshold: Array) -> Array:
    return jnp.clip((mean - threshold) / sd, -1e3, 1e3)


class _Levels(Settings, learning.Population):
    """Sequential Monte Carlo through all the levels, on the present surrogate and always from the same key."""

    _traced = ("tolerance", "final_tolerance")

    size: int
    level_probability: float
    tolerance: float
    final_tolerance: float

    def draw(self, key: Key, iteration: Iteration) -> Candidates:
        open_level, last, odds = self._descend(iteration)
        return iteration.draw(key, _Descent(fit_mixture(iteration.study_key, last.u, odds), open_level, last), _READ)

    def final_sample_size(self, iteration: Iteration) -> Any:
        return as_float(_READ_AT_THE_END)

    @compiled
    def _descend(self, iteration: Iteration) -> tuple[_Level, _Level, Array]:
        def deeper(state: tuple[_Level, _Level, Array, Array]) -> tuple[_Level, _Level, Array, Array]:
            open_level, level, threshold, step = state
            keys = jax.random.split(jax.random.fold_in(iteration.study_key, level.number), _MOVES + 1)
            u = level.u[resample(keys[0], _odds(level), self.size)]
            u, mean, sd, step = _moved(keys[1:], iteration, u, threshold, jnp.where(level.number == 0, 1, step))
            level, threshold = self._level(iteration, level, u, mean, sd, threshold)
            return choose(open_level.resolved, level, open_level), level, threshold, step

        one, blank, yes = as_float(1), jnp.zeros(self.size), jnp.array(True)
        top = _Level(as_int(0), jnp.zeros((self.size, iteration.dimension)), blank, blank, one, 0 * one, one, yes, ~yes)
        open_level, last, *_ = lax.while_loop(lambda state: ~state[1].is_last, deeper, (top, top, one * jnp.inf, one))
        return open_level, last, _odds(last)

    def _level(
        self, iteration: Iteration, above: _Level, u: Array, mean: Array, sd: Array, previous: Array
    ) -> tuple[_Level, Array]:
        """The level of these particles, and its threshold."""
        log_weights = -_log_inside(mean, sd, previous)

        def shares(threshold: Array) -> Array:
            return jnp.exp(log_weights + _log_inside(mean, sd, threshold))

        def halve(_: Array, ends: Array) -> Array:
            return ends.at[as_int(shares(ends.mean()).mean() > self.level_probability)].set(ends.mean())

        highest = jnp.max(mean + 5 * sd, where=jnp.isfinite(mean), initial=iteration.threshold)
        reached = shares(iteration.threshold).mean() >= self.level_probability
        bracket = lax.fori_loop(0, _HALVINGS, halve, jnp.stack([iteration.threshold, jnp.minimum(highest, previous)]))
        threshold = jnp.where(reached, iteration.threshold, bracket[1])
        kept, scores = shares(threshold), _scores(mean, sd, threshold)
        own = ratio(kept.var(), kept.mean() ** 2) / self.size
        squared_cov = own + (1 + own) * above.squared_cov
        doubt = ratio(jnp.exp(log_weights + log_ndtr(-jnp.abs(scores))).mean(), kept.mean())
        allowed = jnp.where(reached, self.final_tolerance * jnp.sqrt(squared_cov) + epsilon(), self.tolerance)
        number, probability = above.number + 1, above.probability * kept.mean()
        is_last = reached | ~(probability > RAREST) | (number > math.log(RAREST, self.level_probability))
        level = _Level(number, u, log_weights, scores, probability, squared_cov, doubt, doubt <= allowed, is_last)
        return level, threshold


def _log_inside(mean: Array, sd: Array, threshold: Array) -> Array:
    """log g. The first level holds everything."""
    return jnp.where(threshold == jnp.inf, 0, log_ndtr(-_scores(mean, sd, threshold)))


def _odds(level: _Level) -> Array:
    return jax.nn.softmax(level.log_weights + log_ndtr(-level.scores))


def _moved(keys: Array, iteration: Iteration, u: Array, threshold: Array, step: Array) -> tuple[Array, ...]:
    """Metropolis-Hastings moves that keep phi g. The first level's first move is an independent draw."""

    def move(state: Any, key: Key) -> tuple[Any, None]:
        (u, mean, sd, step), (move_key, accept_key) = state, jax.random.split(key)
        proposal = conditional_proposal(move_key, u, step)
        new = _predicted(iteration, proposal)
        gain = _log_inside(*new, threshold) - _log_inside(mean, sd, threshold)
        accept = jnp.log(jax.random.uniform(accept_key, gain.shape)) < gain
        step = jnp.minimum(step * jnp.exp(as_float(accept).mean() - _ACCEPTANCE), 1)
        return (jnp.where(accept[:, None], proposal, u), *choose(accept, new, (mean, sd)), step), None

    return lax.scan(move, (u, *_predicted(iteration, u), step), keys)[0]


class _EveryLevelIsResolved(Settings, learning.StoppingCriterion):
    recorded = "level", "levels", "particle_estimate", "particle_cov"

    @compiled
    def check(self, key: Key, iteration: Iteration) -> Check:
        descent = _descent_of(iteration)
        level, last = descent.open_level, descent.last_level
        figures = level.number, last.number, last.probability, jnp.sqrt(last.squared_cov)
        recorded = dict(zip(self.recorded, figures, strict=True))
        return Check(level.resolved | iteration.runs.is_flat, level.doubt, recorded)


class _UncertaintyReduction(Settings, learning.Acquisition):
    @compiled
    def select(self, key: Key, iteration: Iteration) -> Array:
        level = _descent_of(iteration).open_level
        rows = resample(key, jax.nn.softmax(level.log_weights + log_ndtr(-jnp.abs(level.scores))), _PRUNED)
        u, sd = level.u[rows], _predicted(iteration, level.u[rows])[1]
        correlation = jnp.nan_to_num(iteration.covariance(u) / jnp.outer(sd, sd))
        return u[jnp.argmax(share_of_doubt_removed(level.scores[rows], correlation).sum(axis=1))][None]


def share_of_doubt_removed(scores: Array, correlation: Array) -> Array:
    """The share of each column's chance of misclassification, Phi(-U), that a run at each row is expected to remove.

    At a correlation r, the chance falls by the integral of exp(-U^2 / (2 sin^2 a)) / pi for a from 0 to arcsin |r|.
    """
    angle = jnp.arcsin(jnp.clip(jnp.abs(correlation), 1e-6, 1))
    distance = jnp.minimum(jnp.abs(scores), 8)

    def at(node: float) -> Array:
        return jnp.exp(-((distance / jnp.sin(angle * (node + 1) / 2)) ** 2) / 2)

    weighted = sum(weight * at(node) for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True))
    return angle / 2 * weighted / jnp.pi / ndtr(-distance)
