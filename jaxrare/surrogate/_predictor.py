"""A fitted surrogate as the loop's parts use it: a function of standard space."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare._core.compilation import compiled_with
from jaxrare._core.control import is_tracing
from jaxrare._core.numerics import T, map_chunks
from jaxrare.surrogate._classifier import Classifier
from jaxrare.surrogate._noise import Noise
from jaxrare.surrogate._regimes import Joined, Regimes, Sides
from jaxrare.surrogate._scale import Scale
from jaxrare.surrogate._transform import ScaledInputs
from jaxrare.surrogate._warp import Warp

_CLOSE_FIT = 0.01  # of the outputs' sd
_NOISE_SIGMAS = 4.0


class Prediction(NamedTuple):
    """On the surrogate's own scale, a rising function of the output in which the event is the lower tail.

    Attributes:
        works: positive where the model is expected to run, and negative where it is expected to fail.
    """

    mean: Array
    sd: Array
    works: Array


class Predictor(NamedTuple):
    inputs: ScaledInputs
    transform: Any
    """An `InputTransform` or a `Projection`."""
    scale: Scale
    posterior: Any
    """A `Posterior`, a `BayesianPosterior`, or a user's."""
    classifier: Classifier | None
    """None if it is known that no run has failed."""
    calibration: Array
    """A factor on the sd."""
    noise: Noise
    regimes: Regimes | None
    """None if it is known that the runs show only one."""
    level: Array
    """Across the edge between two regimes, the sd expresses the doubt about the side of this level."""

    @property
    def warp(self) -> Warp:
        return self.scale.warp

    @property
    def any_failed(self) -> Array | bool:
        return False if self.classifier is None else self.classifier.any_failed

    @property
    def has_edge(self) -> Array | bool:
        return False if self.regimes is None else self.regimes.shown

    def without_idle_regimes(self) -> "Predictor":
        """In a plain call, modes that only hinted at a jump share the smaller programs of smooth ones."""
        is_idle = self.regimes is not None and not is_tracing() and not np.any(self.regimes.shown)
        return self._replace(regimes=None) if is_idle else self

    def at_level(self, level: Array) -> "Predictor":
        return self._replace(level=level)

    def features(self, u: Array) -> Array:
        return self.transform.features(self.inputs, u)

    def _either(self, x: Array, u: Array, smooth: Callable[[], T], split: Callable[[Regimes, Sides, Joined], T]) -> T:
        if (regimes := self.regimes) is None:
            return smooth()

        def across_the_edge() -> T:
            sides = regimes.sides(self.posterior, x, u)
            return split(regimes, sides, Joined.of(sides, self.calibration, self.level))

        return lax.cond(regimes.shown, across_the_edge, smooth)

    def mean(self, u: Array, growth: float = 8.0) -> Array:
        """Cheaper than `predict`, and cheap to differentiate."""
        x = self.features(u)
        return self._either(x, u, lambda: self.posterior._mean(x, growth), lambda _, sides, __: sides.mean)

    def gradients(self, u: Array) -> Array:
        return jax.grad(lambda u: self.mean(u).sum())(u)

    def outputs(self, u: Array) -> Array:
        """The mean, as a run would return it."""
        return self.scale.inverse(self.mean(u))

    def margins(self, outputs: Array) -> Array:
        return self.scale.forward(outputs)

    def _from_moments(self, u: Array, growth: float, smooth: Callable[[Array, Array], T], split: Callable[..., T]) -> T:
        """As `_either`, for a ``smooth`` that takes the mean and the variance."""
        x = self.features(u)
        if (regimes := self.regimes) is None:
            return smooth(*self.posterior._predict(x, growth))
        means, variances = regimes.moments(self.posterior, x, growth)

        def across_the_edge() -> T:
            sides = regimes.with_edge(means, variances, u)
            return split(sides, Joined.of(sides, self.calibration, self.level))

        return lax.cond(regimes.shown, across_the_edge, lambda: smooth(means[0], variances[0]))

    def _with_sd(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return mean, self.calibration * jnp.sqrt(variance)

    @compiled_with(static="growth")
    def predict(self, u: Array, growth: float = 2.0) -> Prediction:
        """At points (n, d). A smaller ``growth`` pads the runs less, and compiles for longer."""

        def at(u: Array) -> Prediction:
            mean, sd = self._from_moments(u, growth, self._with_sd, lambda _, joined: joined[:2])
            works = jnp.full_like(mean, jnp.inf) if self.classifier is None else self.classifier.score(u)
            return Prediction(mean, sd, works)

        return map_chunks(at, u)

    def covariance(self, u: Array) -> Array:
        return self.errors(u)[0]

    def errors(self, u: Array) -> tuple[Array, Array]:
        """The covariance of the surrogate's errors at these points, and the variance that a run's noise adds."""

        def smooth() -> tuple[Array, Array]:
            return self.calibration**2 * self.posterior.covariance(x), jnp.full(len(u), self.noise.sd**2)

        def split(regimes: Regimes, sides: Sides, joined: Joined) -> tuple[Array, Array]:
            return joined.covariance(regimes, sides, self.posterior, x, u), joined.noise(self.noise.sd**2)

        x = self.features(u)
        return self._either(x, u, smooth, split)

    def in_own_regime(self, u: Array) -> tuple[Array, Array]:
        """The mean and sd, with each point taken to be in its likelier regime."""

        def split(sides: Sides, _: Joined) -> tuple[Array, Array]:
            return self._with_sd(sides.mean, sides.variance(sides.edge_mean > 0))

        return self._from_moments(u, 2.0, self._with_sd, split)

    def expected_runs(self, u: Array) -> tuple[Array, Array]:
        """The mean and the uncalibrated sd of what runs would return. NaN where that would not test the kriging."""

        def split(sides: Sides, _: Joined) -> tuple[Array, Array]:
            in_second = sides.edge_mean > 0
            is_blind = (jnp.abs(sides.edge_mean) < 3 * sides.edge_sd) | (in_second & ~jnp.isnan(self.scale.stand_in))
            return jnp.where(is_blind, jnp.nan, sides.mean), sides.variance(in_second)

        mean, variance = self._from_moments(u, np.inf, lambda *moments: moments, split)
        return mean, jnp.sqrt(variance + self.noise.sd**2)

    def beyond_the_edge(self, u: Array) -> Array:
        """A margin that is negative in the part of the event that lies across the edge from the origin."""

        def split(regimes: Regimes, sides: Sides, joined: Joined) -> Array:
            first, second = sides.means - self.level
            from_second = sides.edge_mean[0] > 0
            return jnp.where(from_second, jnp.maximum(first, sides.edge_mean), jnp.maximum(second, -sides.edge_mean))

        u = jnp.vstack([0 * u[:1], u])
        return self._either(self.features(u), u, lambda: jnp.full(len(u), jnp.inf, u.dtype), split)[1:]

    def predicts_each_run(self, y: Array) -> Array:
        """Whether the others predict each of these runs closely."""
        residuals, _ = self.posterior.leave_one_out()
        spread = jnp.std(self.scale.forward(y), where=jnp.isfinite(y) & (y != self.scale.stand_in))
        return jnp.abs(residuals).max() <= _CLOSE_FIT * spread + _NOISE_SIGMAS * self.noise.sd * self.noise.is_found

    def findings(self, sign: Array) -> dict[str, Array]:
        """What the runs have shown of the output near the level, in its own units."""
        output, stretch = jax.jvp(self.warp.inverse, (self.level,), (jnp.ones_like(self.level),))
        return {
            "noise": jnp.where(self.noise.is_found, self.noise.sd * stretch, 0),
            "resolution": jnp.where(self.scale.is_flag, 0, self.scale.resolution.near(output, stretch)),
            "stand_in": jnp.where(self.scale.is_flag, jnp.nan, sign * self.scale.stand_in),
            "is_flag": self.scale.is_flag,
            "has_jump": self.has_edge & jnp.isnan(self.scale.stand_in),
        }
