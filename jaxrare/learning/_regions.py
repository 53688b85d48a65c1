"""Particle searches for where a surrogate puts the event, where it might, and where the model may fail."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare._core.compilation import compiled, compiled_with
from jaxrare._core.control import branch
from jaxrare._core.numerics import COARSE, MANY_INPUTS, as_float, resample
from jaxrare._core.shapes import Count, Key, Points, Scalar, Values
from jaxrare.learning._candidates import PLAUSIBLE_SIGMAS, RAREST
from jaxrare.problem._runs import Runs
from jaxrare.problem._task import placed
from jaxrare.sampling._particles import find_region
from jaxrare.surrogate._belief import Belief, Prediction, layer, predicted
from jaxrare.surrogate._posterior import padded
from jaxrare.surrogate._regimes import TwoRegimes
from jaxrare.surrogate._system import SystemBelief
from jaxrare.surrogate._wrappers import EDGE

REGIONS = _PREDICTED, _PLAUSIBLE, _FAILING = range(3)

_PARTICLES = 512  # for each region: some tens for each component of the mixture
_FEWEST_PARTICLES = 64  # for one cut set of many
_WIDE = 2.5  # the sd that the search for the plausible event starts with, to see behind kinks and plateaus
_NEGLIGIBLE_CUT_SET = 1e-4  # of the likeliest one. A search's estimate of a probability can be out by a factor of 30


class Particles(NamedTuple):
    """Points in each region, their weights, and the threshold that the regions are of."""

    u: Array
    weights: Array
    threshold: Array


def particles_of(
    key: Key, belief: Any, dimension: int, failed_side: Count, alpha: Scalar, threshold: Scalar
) -> Particles:
    """With a positive ``alpha`` the first search finds the threshold."""
    if isinstance(belief, SystemBelief) and belief.particles is not None:
        return Particles(belief.particles[0], belief.particles[1], threshold)
    return _search(key, belief, dimension, failed_side, alpha, threshold)


def searched(key: Key, belief: Any, runs: Runs) -> tuple[Runs, SystemBelief]:
    """A system's runs with its margin on the belief's scale as their output, and its belief with the cut sets."""
    belief = with_cut_sets_searched(key, belief, runs.u.shape[1])
    y, predicts_runs = _at_the_runs(belief, runs)
    return runs._replace(y=y), replace(belief, predicts_runs=predicts_runs)


@compiled
def _at_the_runs(belief: SystemBelief, runs: Runs) -> tuple[Array, Array]:
    modes, values = belief.modes, runs.modes.T
    close = lax.map(lambda index: modes.mode(index).predicts_each_run(values[index]), jnp.arange(len(values)))
    return jnp.where(runs.used, belief.from_outputs(runs.modes), jnp.nan), jnp.all(close | ~belief.matters)


def _first_scale(region: Array, dimension: int) -> Array:
    """With many inputs, wide points would all lie where no run has been, nor ever will be."""
    return as_float(jnp.where((region == _PLAUSIBLE) & (dimension <= MANY_INPUTS), _WIDE, 1))


def _bound(region: Array, prediction: Prediction, failed_side: Array) -> Array:
    mean, sd, works = prediction
    return placed(mean - jnp.where(region == _PLAUSIBLE, PLAUSIBLE_SIGMAS, 0) * sd, works < 0, failed_side)


@compiled_with(static="dimension")
def _search(
    key: Key, belief: Belief, dimension: int, failed_side: Count, alpha: Scalar, threshold: Scalar
) -> Particles:
    """One search for each region, in a loop, so that they share a program.

    The third region is where the model may fail. If no run has, it is the event beyond a jump, which no slope leads to.
    """
    shape, regimes = (_PARTICLES, dimension), layer(belief, TwoRegimes)
    has_jump = regimes is not None and regimes.has_edge

    def margin(region: Count, threshold: Scalar, u: Points) -> Values:
        def by_prediction() -> Values:
            prediction = predicted(belief.at_level(threshold), u)
            return jnp.where(region == _FAILING, prediction.works, _bound(region, prediction, failed_side))

        if regimes is None:
            return by_prediction()
        is_across = (region == _FAILING) & jnp.logical_not(belief.any_failed)
        return branch(
            is_across, lambda: padded(regimes, COARSE).at_level(threshold).beyond_the_edge(u) + EDGE, by_prediction
        )

    def search(region: Count, state: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        (particles, threshold), seeks_threshold = state, (region == _PREDICTED) & (alpha > 0)
        found, reached, _ = find_region(
            jax.random.fold_in(key, region),
            partial(margin, region, threshold),
            shape,
            threshold=jnp.where(seeks_threshold, -jnp.inf, jnp.where(region == _FAILING, EDGE, threshold)),
            log_mass=jnp.log(jnp.where(seeks_threshold, alpha, RAREST)),
            scale=_first_scale(region, dimension),
        )
        threshold = jnp.where(seeks_threshold, belief.scale.clear_of_sentinel(reached), threshold)
        return particles.at[region].set(found), threshold

    count = _FAILING + jnp.int32(belief.any_failed | has_jump)
    particles, threshold = lax.fori_loop(0, count, search, (jnp.zeros((len(REGIONS), *shape)), threshold))
    weights = as_float(jnp.arange(len(REGIONS) * _PARTICLES) < count * _PARTICLES)
    return Particles(particles.reshape(-1, dimension), weights, threshold)


@compiled_with(static="dimension")
def with_cut_sets_searched(key: Key, belief: SystemBelief, dimension: int) -> SystemBelief:
    """Each cut set has searches of its own, so that a steep mode is not lost behind a gentle one."""
    cut_sets = belief.system.cut_sets()
    particles, log_masses = _search_each(key, belief, cut_sets, dimension)
    by_region = log_masses[:-1].reshape(2, len(cut_sets))
    likely = by_region.max(axis=0) >= by_region[_PREDICTED].max() + np.log(_NEGLIGIBLE_CUT_SET)
    # The roots of the masses, since they are rough, and the next round corrects the shares.
    shares = jnp.append(jax.nn.softmax(by_region / 2, axis=1), jnp.isfinite(log_masses[-1]))
    odds = jnp.repeat(shares, particles.shape[1])
    picked = resample(jax.random.fold_in(key, len(shares)), odds, len(REGIONS) * _PARTICLES)
    return replace(
        belief,
        matters=(cut_sets & likely[:, None]).any(axis=0) | belief.any_failed,
        particles=(particles.reshape(-1, dimension)[picked], jnp.ones(len(picked))),
    )


def _search_each(key: Key, belief: SystemBelief, cut_sets: np.ndarray, dimension: int) -> tuple[Array, Array]:
    """Particles and a log mass for each cut set's predicted region, each one's plausible region, and failing runs."""
    count, modes = cut_sets.shape
    shape = int(np.clip(_PARTICLES * 3 // 2 // count, _FEWEST_PARTICLES, _PARTICLES)), dimension
    members = jnp.asarray(np.vstack([cut_sets, cut_sets, np.ones((1, modes), bool)]))

    def margin(job: Count, u: Points) -> Values:
        region, each = job // count, belief.each_mode(u, members[job])
        bound = belief.system.fold(_bound(region, each, belief.failed_side))
        return jnp.where(region == _FAILING, each.works.min(axis=0), bound)

    def search(job: Count, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (particles, log_masses), region = state, job // count
        threshold, scale = as_float(jnp.where(region == _FAILING, EDGE, 0)), _first_scale(region, dimension)
        # A cut set is given up once it is far rarer than one that has been found.
        floor = jnp.maximum(log_masses[:count].max() + np.log(_NEGLIGIBLE_CUT_SET), np.log(RAREST))
        floor = jnp.where(region == _FAILING, np.log(RAREST), floor)
        found, reached, log_mass = find_region(
            jax.random.fold_in(key, job), partial(margin, job), shape, threshold, floor, scale
        )
        log_mass = jnp.where(reached <= threshold, log_mass, 2 * np.log(RAREST))
        return particles.at[job].set(found), log_masses.at[job].set(log_mass)

    start = jnp.zeros((len(members), *shape)), as_float(np.full(len(members), -np.inf))
    return lax.fori_loop(0, 2 * count + jnp.int32(belief.any_failed), search, start)
