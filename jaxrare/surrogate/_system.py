"""The surrogates of a system's modes, seen as one surrogate of the system's margin.

Each mode has its own Gaussian process: the least of several smooth outputs has kinks that none of them has.
With U_l a mode's signed distance from its limit in sd, the system's own is the logic folded over the U_l, as in
AK-SYS (Fauriat and Gayton, 2014). It has no units. The mode that gives it is the critical one at that point.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare._core.compilation import compiled, compiled_with
from jaxrare._core.module import Module
from jaxrare._core.numerics import COARSE, as_float, epsilon
from jaxrare._core.shapes import Count, Covariance, Flag, Mask, Points, Scalar, Values
from jaxrare.problem._system import System
from jaxrare.surrogate._belief import Belief, Prediction, predicted
from jaxrare.surrogate._composed import Composed
from jaxrare.surrogate._noise import Noise
from jaxrare.surrogate._posterior import padded
from jaxrare.surrogate._scale import Scale
from jaxrare.surrogate._wrappers import EDGE, with_inputs

_FAR = 1e6  # the margin of a mode that is surely safe, or surely failed
_TYPICAL = 64  # points, over which a mode's spread is measured


def spread_of(mode: Belief, place: Any, dimension: int) -> Scalar:
    """The sd of a belief's mean over the inputs. ``place`` takes standard normal points to the belief's own."""
    typical = as_float(np.random.default_rng(0).normal(size=(_TYPICAL, dimension)))
    return jnp.std(padded(mode, np.inf).mean(place(typical)))


class KrigedModes(Module):
    """A `Belief` for each mode, stacked, with its margin scaled to about a distance in standard space."""

    inputs: Any
    """What the modes share: the `ScaledInputs`, or the `Shared` of a formula."""
    stacked: Belief
    levels: Array
    scales: Array

    @staticmethod
    @compiled_with(static="dimension")
    def of(inputs: Any, stacked: Belief, levels: Array, dimension: int) -> "KrigedModes":
        def measure(mode: Belief, level: Array) -> tuple[Array, Array]:
            spread = spread_of(_whole(mode, inputs), jnp.asarray, dimension)
            return mode.scale.level(level), jnp.where(spread > epsilon() ** 0.5, spread, 1)

        levels, scales = lax.map(lambda pair: measure(*pair), (stacked, levels))
        return KrigedModes(inputs, stacked.at_level(levels), levels, scales)

    @property
    def any_failed(self) -> Any:
        return _any(self.stacked.any_failed)

    def mode(self, index: Any) -> Belief:
        return _whole(jax.tree.map(lambda leaf: leaf[index], self.stacked), self.inputs)

    def marginal(self, index: Count, u: Points) -> Prediction:
        mean, sd, works = predicted(self.mode(index), u)
        return Prediction((mean - self.levels[index]) / self.scales[index], sd / self.scales[index], works)

    def joint(self, index: Count, u: Points) -> tuple[Covariance, Values]:
        return jax.tree.map(lambda part: part / self.scales[index] ** 2, self.mode(index).joint(u))

    @property
    def read_axes(self) -> Any:
        """Those in which runs differ for the solver."""
        return np.array(self.inputs.formula.reads.axes) if isinstance(self.stacked, Composed) else slice(None)

    @property
    def err_together(self) -> bool:
        """Whether there are several, which are formulas of the same outputs."""
        return isinstance(self.stacked, Composed) and len(self.levels) > 1

    def shared_errors(self, indices: Array, u: Points) -> tuple[Covariance, Values]:
        """If so, and each point errs with the mode of its index: the correlations, and noise over the variance."""
        stacked: Any = self.stacked
        return self.inputs.errors(stacked.mode[indices], stacked.factor[indices], u)

    def margins_of(self, values: Array) -> Array:
        """Of outputs whose first axis is the modes."""
        warped = jax.vmap(Scale.forward)(self.stacked.scale, jnp.where(jnp.isfinite(values), values, jnp.nan))
        return (warped - self.levels[:, None]) / self.scales[:, None]


def _whole(mode: Belief, shared: Any) -> Belief:
    return mode.with_shared(shared) if isinstance(mode, Composed) else with_inputs(mode, shared)


def _any(flags: Any) -> Any:
    return flags is not False and flags.any()


class Planes(Module):
    """Modes whose limit states are the planes normal . u = index, as FORM has them."""

    normals: Array
    indices: Array

    any_failed = False

    def marginal(self, index: Count, u: Points) -> Prediction:
        margin = self.indices[index] - u @ self.normals[index]
        return Prediction(margin, jnp.full_like(margin, epsilon() ** 0.5), jnp.full_like(margin, jnp.inf))


class SystemBelief(Belief):
    """A belief about a system's margin. The system fails where that is below 0."""

    system: System
    modes: Any
    """`KrigedModes`, `Planes`, or either as one design sees them."""
    failed_side: Count
    matters: Mask
    """The modes that are in a cut set likely enough to matter. The others are taken as safe, at no cost."""
    particles: Any = None
    """Weighted points in each cut set's region."""
    predicts_runs: Any = False

    @classmethod
    def of(cls, system: System, modes: Any, failed_side: Count) -> Self:
        return cls(system, modes, failed_side, jnp.asarray(np.ones(len(system.outputs), bool)))

    @property
    def any_failed(self) -> Any:
        return self.modes.any_failed

    @property
    def has_edge(self) -> Any:
        return _any(self.modes.stacked.has_edge)

    @property
    def observation_noise(self) -> Noise:
        return _noise_of(self.modes.stacked.observation_noise, self.modes.scales, self.matters)

    @property
    def inflation(self) -> Scalar:
        return _largest(self.modes.stacked.inflation, self.matters)

    def findings(self, level: Scalar, sign: Scalar) -> dict[str, Array]:
        return jax.vmap(Belief.findings)(self.modes.stacked, self.modes.levels, self.system.signs)

    def predicts_each_run(self, y: Values) -> Flag:
        return self.predicts_runs

    def each_mode(self, u: Array, wanted: Mask) -> Prediction:
        """With a first axis of the modes. One that is known to fail at a point has been put on its side there."""
        order = jnp.argsort(~wanted, stable=True)

        def add(position: Array, found: Prediction) -> Prediction:
            index = order[position]
            return jax.tree.map(lambda rows, row: rows.at[index].set(row), found, self.modes.marginal(index, u))

        shape = len(wanted), len(u)
        safe = Prediction(jnp.full(shape, _FAR, u.dtype), jnp.ones(shape), jnp.full(shape, jnp.inf, u.dtype))
        mean, sd, works = lax.fori_loop(0, wanted.sum(), add, safe)
        if self.any_failed is False:
            return Prediction(mean, sd, works)
        placed, blank = (works <= -EDGE) & (self.failed_side != 0), jnp.isnan(mean) & (works < 0)
        mean = jnp.where(placed | blank, jnp.where(self.failed_side < 0, -_FAR, _FAR), mean)
        return Prediction(mean, jnp.where(placed | blank, 1, sd), jnp.where(placed, jnp.inf, works))

    def _joined(self, modes: Prediction) -> Prediction:
        """The sd is such that mean + k sd < 0 just where the system fails with every mode shifted by k of its own."""
        fold = self.system.fold
        mean, score = fold(modes.mean), fold(modes.mean / modes.sd)
        sd = jnp.where(mean * score > 0, mean / score, modes.sd.min(axis=0))
        if self.any_failed is False:
            return Prediction(mean, sd, jnp.full_like(mean, jnp.inf))
        # The score below which enough modes' runs fail to change the system's state.
        to_failure = fold(jnp.where(modes.mean < 0, -jnp.inf, modes.works))
        to_safety = -fold(jnp.where(modes.mean < 0, -modes.works, jnp.inf))
        return Prediction(mean, sd, jnp.where(mean < 0, to_safety, to_failure))

    def marginal(self, x: Points) -> Prediction:
        return self._joined(self.each_mode(x, self.matters))

    def predict(self, x: Points) -> tuple[Values, Values]:
        return predicted(self, x)[:2]

    def gradients(self, x: Array) -> Array:
        """Those of each point's critical mode."""

        def add(index: Array, found: Array) -> Array:
            own = self.modes.mode(index).gradients(x) / self.modes.scales[index]
            return jnp.where((critical == index)[:, None], own, found)

        critical = self.critical(padded(self, COARSE).each_mode(x, self.matters).mean)
        return lax.fori_loop(0, len(self.matters), add, jnp.zeros_like(x))

    def outputs(self, x: Array) -> Array:
        """Shape (n, modes)."""
        return lax.map(lambda index: self.modes.mode(index).outputs(x), jnp.arange(len(self.matters))).T

    def from_outputs(self, y: Array) -> Values:
        return self.system.fold_runs(self.modes.margins_of(y.T), self.failed_side)

    def critical(self, margins: Array) -> Array:
        return jnp.argmin(jnp.abs(margins - self.system.fold(margins)), axis=0)

    def covariance(self, x: Array) -> Array:
        return self.joint(x)[0]

    def joint(self, x: Points) -> tuple[Covariance, Values]:
        """Each point errs with its critical mode. Modes that have a surrogate each err independently."""
        modes = padded(self, COARSE).each_mode(x, self.matters)
        critical, sd = self.critical(modes.mean / modes.sd), self._joined(modes).sd
        if self.modes.err_together:
            alike, noise = self.modes.shared_errors(critical, x)
            return alike * jnp.outer(sd, sd), noise * sd**2
        factors = jnp.where(critical == jnp.arange(len(self.matters))[:, None], sd / modes.sd, 0)
        order = jnp.argsort(~factors.any(axis=1), stable=True)

        def add(position: Array, total: tuple[Array, Array]) -> tuple[Array, Array]:
            factor, (covariance, noise) = (
                factors[order[position]],
                map(jnp.nan_to_num, self.modes.joint(order[position], x)),
            )
            return total[0] + covariance * jnp.outer(factor, factor), total[1] + noise * factor**2

        return lax.fori_loop(0, factors.any(axis=1).sum(), add, (jnp.zeros((len(x), len(x))), jnp.zeros(len(x))))


@compiled
def _noise_of(modes: Noise, scales: Array, counted: Array) -> Noise:
    """That of the noisiest mode, among those that wait for a test if any does."""
    waits, found = modes.is_untested & counted, modes.is_found & counted
    sd = jnp.max(modes.sd / scales, where=jnp.where(waits.any(), waits, found), initial=0)
    return Noise(sd, waits.any(), jnp.any(waits & modes.is_plain), found.any())


@compiled
def _largest(values: Array, counted: Array) -> Array:
    return jnp.max(values, where=counted, initial=0)
