"""The limit state of a finished study, as weighted points: what every derivative is an average over.

With g the lower-tail output, f its density at the threshold t, and E the mean over {g = t}:
dq = E[dg] + d(alpha) / f for a quantile, and dP = f (dt - E[dg]) for a probability.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import expit, logit
from jax.scipy.stats import norm

from jaxrare import estimators
from jaxrare._core.compilation import compiled, compiled_with
from jaxrare._core.keys import light_key
from jaxrare._core.numerics import COARSE, as_float, epsilon, ratio, resample
from jaxrare._core.shapes import Key
from jaxrare.estimators._answer import read_answer
from jaxrare.learning import Candidates
from jaxrare.methods._reuse import population_on
from jaxrare.methods.form._form import TangentPlane
from jaxrare.methods.form._system import on_planes
from jaxrare.methods.sampling._sample import WeightedRuns
from jaxrare.problem._runs import Runs
from jaxrare.problem._task import Task
from jaxrare.surrogate._belief import Belief, layer
from jaxrare.surrogate._posterior import padded
from jaxrare.surrogate._regimes import TwoRegimes
from jaxrare.surrogate._system import SystemBelief
from jaxrare.surrogate._wrappers import Transformed

_WINDOW = 0.5  # the band taken for the limit state reaches this far in log odds on either side
_POINTS = 2048  # drawn from that band. Each may cost a gradient of the model
_SECANT = 0.25  # half of a secant's width in standard space, so that it spans many steps
_SAMPLES = 2**17  # on the surrogate: the band holds a few percent of them


class Boundary(NamedTuple):
    u: Array
    shares: Array
    """They sum to 1."""
    density: Array
    gradients: Array | None = None
    """Of the output in u, where they are known without a model call."""
    runs: tuple[Array, Array] | None = None
    """Runs (n, d) and weights (n,) or (n, modes): their outputs' weighted change is the mean one over the points."""
    scales: Array | None = None
    """Of a system's modes in these points' margin, if they are not those of the runs."""


def find_boundary(task: Task, evidence: Any) -> Boundary:
    if isinstance(evidence, TangentPlane) and task.system is not None:
        return _on_planes(task, evidence)
    if isinstance(evidence, TangentPlane):
        density = norm.pdf(evidence.reliability_index) / evidence.slope
        return Boundary(evidence.point[None], jnp.ones(1), density, evidence.gradient[None])
    if isinstance(evidence, WeightedRuns):
        key = light_key(jax.random.key(0))
        rows, _, density = _band(key, task.is_quantile, task.level, evidence.values(task), evidence.log_weights)
        return Boundary(evidence.u[rows], jnp.full(_POINTS, 1 / _POINTS), density)
    iteration = population_on(task, *evidence._view(task), size=_SAMPLES)
    u, threshold, density = _surrogate_band(task.is_quantile, iteration._aim, iteration.candidates)
    belief, has_steps = padded(iteration.belief, COARSE), task.inputs._has_steps()
    if task.system is not None:
        return _on_modes(belief, iteration.runs, u, density, has_steps)
    return _on_one_output(belief, iteration.runs, u, threshold, density, has_steps)


@compiled
def _on_planes(task: Task, plane: TangentPlane) -> Boundary:
    """Each design point stands for the part of the limit state on which its mode is the critical one."""
    candidates, belief = on_planes(task, plane, _SAMPLES)
    u, _, density = _surrogate_band(False, as_float(0), candidates)
    critical = belief.critical(belief.each_mode(u, belief.matters).mean)
    shares = jax.nn.one_hot(critical, len(plane.slope), dtype=u.dtype).mean(axis=0)
    weights = jnp.diag(shares / plane.slope)
    return Boundary(plane.point, shares, density, plane.gradient / plane.slope[:, None], (plane.point, weights))


@compiled_with(static="is_quantile")
def _surrogate_band(is_quantile: bool, level: Array, candidates: Candidates) -> tuple[Array, Array, Array]:
    rows, threshold, density = _band(candidates.key, is_quantile, level, candidates.values(), candidates.log_weights)
    return candidates.points(rows), threshold, density


@compiled_with(static="has_steps")
def _on_one_output(belief: Belief, runs: Runs, u: Array, threshold: Array, density: Array, has_steps: bool) -> Boundary:
    stretch, shares = jax.grad(belief.scale.warp.inverse)(threshold), jnp.full(_POINTS, 1 / _POINTS)
    weights = _run_weights(belief, runs.y, u, shares, stretch)
    poison = _unless_at_an_edge(belief, u)
    gradients = poison * stretch * _gradients(belief, u, has_steps)
    return Boundary(u, shares, poison * density / stretch, gradients, None if weights is None else (runs.u, weights))


@compiled_with(static="has_steps")
def _on_modes(belief: SystemBelief, runs: Runs, u: Array, density: Array, has_steps: bool) -> Boundary:
    """At each point the system's margin moves as its critical mode's does."""
    modes, critical = belief.modes, belief.critical(belief.each_mode(u, belief.matters).mean)

    def add(gradients: Array, index: Array) -> tuple[Array, Array | None]:
        mode, own = modes.mode(index), critical == index
        stretch = jax.grad(mode.scale.warp.inverse)(modes.levels[index])
        weights = _run_weights(mode, runs.modes[:, index], u, own / _POINTS, stretch)
        poison = jnp.where(belief.matters[index], _unless_at_an_edge(mode, u), 1)
        gradients = poison * jnp.where(own[:, None], _gradients(mode, u, has_steps) / modes.scales[index], gradients)
        return gradients, None if weights is None else jnp.where(own.any(), weights / stretch / modes.scales[index], 0)

    gradients, weights = lax.scan(add, jnp.zeros_like(u), jnp.arange(len(modes.levels)))
    density += 0 * gradients.sum()
    boundary = Boundary(u, jnp.full(_POINTS, 1 / _POINTS), density, gradients)
    if weights is not None:
        return boundary._replace(runs=(runs.u, weights.T))
    # The model itself is differentiated, with margins on the surrogates' scale.
    stretches = jax.vmap(lambda warp, level: jax.grad(warp.inverse)(level))(modes.stacked.scale.warp, modes.levels)
    return boundary._replace(scales=modes.scales * stretches)


def _unless_at_an_edge(belief: Belief, u: Array) -> Array | float:
    """1, or NaN if a jump may bound the event. Probability then crosses an edge that no slope shows."""
    if (regimes := layer(belief, TwoRegimes)) is None:
        return 1.0
    sentinel = belief.scale.forward(belief.scale.sentinel)
    is_clear = (sentinel > regimes.level) & (jnp.mean(belief.mean(u) == sentinel) == 0)
    return jnp.where(regimes.has_edge & ~is_clear, jnp.nan, 1)


def _gradients(belief: Belief, u: Array, has_steps: bool) -> Array:
    gradients = belief.gradients(u)
    return jnp.where(gradients == 0, _secants(belief, u), gradients) if has_steps else gradients


def _secants(belief: Belief, u: Array) -> Array:
    """Slopes across many steps of an input from data, whose gradient is 0 on each."""
    offsets = _SECANT * jnp.concatenate([jnp.eye(u.shape[1]), -jnp.eye(u.shape[1])])
    ahead, behind = jnp.split(lax.map(lambda offset: belief.mean(u + offset), offsets), 2)
    return (ahead - behind).T / (2 * _SECANT)


def _band(key: Key, is_quantile: bool, level: Array, values: Array, log_weights: Array) -> tuple[Array, Array, Array]:
    """Rows drawn from a band about the threshold, the threshold, and the density there."""
    answer = read_answer(is_quantile, level, values, log_weights)
    mass = level if is_quantile else answer.probability.estimate
    levels = expit(logit(mass) + jnp.array([-_WINDOW, _WINDOW]))
    low, high = lax.map(lambda alpha: estimators.quantile(values, log_weights, alpha), levels)
    # The band holds more mass on its inner side. Undoing that tilt removes the bias of its width.
    tilt = 2 * _WINDOW * (1 - 2 * mass) * ratio(values - low, high - low)
    odds = jax.nn.softmax(jnp.where((low <= values) & (values <= high), log_weights - tilt, -jnp.inf))
    density = mass * (1 - mass) * 2 * _WINDOW / (high - low)
    return resample(key, odds, _POINTS), answer.threshold, density


def _run_weights(belief: Belief, y: Array, u: Array, shares: Array, stretch: Array) -> Array | None:
    """The c for which c . dy is the surrogate's change summed over the points by share, if its outputs change by dy.

    None for a formula or a user's surrogate, which need not be linear in its outputs.
    """
    core: Any = layer(belief, Transformed)
    if core is None or not hasattr(posterior := core.inner, "_mean_weights"):
        return None
    mask, weights = posterior.mask, posterior._mean_weights(core.features(u), as_float(shares))
    if (warp := belief.scale.warp).bend is None:
        return weights
    slopes = jnp.where(mask, stretch * jax.vmap(jax.grad(warp.forward))(jnp.where(mask, y, warp.anchor)), 0)
    # On a warped scale a constant shift of the outputs is no longer constant. Taking it as one more term
    # of the trend makes the weights reproduce it exactly.
    varying = jnp.where(mask, slopes - 1, 0)
    direction = posterior._solve.times_precision(varying)
    curved = jnp.abs(varying).max() > epsilon() ** 0.4
    weights -= jnp.where(curved, direction * (weights @ varying) / (direction @ varying), as_float(0))
    return weights * slopes


def physical_gradients(task: Task, boundary: Boundary) -> tuple[Array, Array]:
    """At the boundary's points: the output's gradients in x, and each axis's effect on it."""
    return jax.vmap(task.inputs._physical_gradient)(boundary.u, boundary.gradients)
