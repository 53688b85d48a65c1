"""A belief about a formula's value, from one about the solver's outputs. The formula itself is applied exactly."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare._core.compilation import compiled
from jaxrare._core.numerics import CHUNK, COARSE, as_float, epsilon, map_chunks, ratio
from jaxrare._core.shapes import Count, Covariance, Flag, Points, Scalar, Values
from jaxrare.problem._runs import Runs
from jaxrare.surrogate._belief import Belief, Prediction
from jaxrare.surrogate._formula import Formula
from jaxrare.surrogate._members import Members
from jaxrare.surrogate._noise import Noise
from jaxrare.surrogate._posterior import padded
from jaxrare.surrogate._scale import Scale
from jaxrare.surrogate._warp import Warp

_PROBE = 3.0  # sd. As far as the loop takes an event to be plausible, so that it looks wherever a member might govern
_UNFORESEEN = 0.5  # of a run's fall from the median's value. A hidden mode would account for about all of it
_IN_CACHE = 2**16  # members times points, predicted at a time
_MANY_MEMBERS = 64  # with more, the formula's gradient would take most of a prediction's time


class Shared(NamedTuple):
    """What all the modes of a system have in common."""

    formula: Formula
    members: Members
    signs: Array
    """Of each mode."""

    def value(self, mode: Count, y: Array, x: Points) -> Values:
        """In the lower tail, from outputs (members, n). The mode may differ from point to point."""
        values = self.signs * jax.vmap(lambda y, x: self.formula.program(y, x)[0], (1, 0))(y, x).reshape(len(x), -1)
        return jnp.where(jnp.reshape(mode, (-1, 1)) == jnp.arange(len(self.signs)), values, 0).sum(axis=1)

    def slopes(self, mode: Count, y: Array, x: Points) -> Array:
        return jnp.nan_to_num(jax.grad(lambda y: self.value(mode, y, x).sum())(y), posinf=0, neginf=0)

    def place(self, u: Points) -> tuple[Points, Points]:
        """In the standard space of the read inputs, and all the physical values."""
        return self.formula.reads.project(u), self.formula.reads.whole.to_physical(u)

    def probed(self, mode: Count, y: Array, sd: Array, x: Points) -> tuple[Values, Values, Values]:
        """The value, its sd, and the side, 1 or -1, on which an error of all the members changes it more.

        Linearising at the mean would not see a member that does not govern there, but might.
        """
        value, step = self.value(mode, y, x), _PROBE * self.members.ranking.adverse[:, None] * sd
        worse, better = (jnp.nan_to_num(jnp.abs(self.value(mode, y + side * step, x) - value)) for side in (1, -1))
        spread = jnp.maximum(worse, better) / _PROBE
        if 1 < len(y) <= _MANY_MEMBERS:  # a member's adverse way may differ from place to place, and errors cancel
            spread = jnp.maximum(spread, jnp.linalg.norm(self.slopes(mode, y, x) * sd, axis=0))
        return value, spread, jnp.where(worse >= better, 1, -1)

    def slopes_in_doubt(self, mode: Count, inflation: Any, u: Points) -> Array:
        """The value's slopes in the members, (members, n), where their errors would change it most."""
        (v, x), members = self.place(u), padded(self.members, COARSE)
        y, sd, _ = members.followed(v, *members.leaders(v)[:2])
        side = self.probed(mode, y, inflation * sd, x)[2]
        probe = _PROBE * side * inflation * members.ranking.adverse[:, None] * sd
        slopes = self.slopes(mode, y + probe, x)
        # A formula that jumps, or is flat there, has only the difference to show.
        return jnp.where(
            slopes.any(axis=0),
            slopes,
            members.ranking.adverse[:, None] * (members.ranking.importance + epsilon())[:, None],
        )

    def errors(self, mode: Count, inflation: Any, u: Points) -> tuple[Covariance, Values]:
        """The correlations of the value's errors, and the variance of a run's noise over that of the error."""
        alike, noise = self.members.errors(self.place(u)[0], self.slopes_in_doubt(mode, inflation, u))
        return alike, noise / inflation**2


class Composed(Belief):
    """One mode of the formula, over the standard space of all the inputs."""

    shared: Any
    """The `Shared`. None in a stack of a system's modes."""
    mode: Count
    factor: Scalar
    output_scale: Scale
    noise: Noise
    residuals: tuple[Values, Values]
    may_fail: Flag | None
    """None if neither a run nor the formula can."""
    at_median: Scalar
    level: Scalar

    @staticmethod
    @compiled
    def stack(shared: Shared, runs: Runs, factors: Array) -> "Composed":
        """With a first axis of the modes."""
        members, y = shared.members, runs.responses.values.T
        v, x = shared.place(runs.u)
        tested = members.at_runs(v, y[members.ranking.leaders])
        origin = shared.place(jnp.zeros_like(runs.u[:1]))
        mean = padded(members, np.inf).leaders_means(origin[0])
        central = members.followed(origin[0], mean, 0 * mean)[0]

        def one(mode: Count, values: Values, factor: Scalar) -> Composed:
            warp = Warp.of(values, worked := jnp.isfinite(values), True, None)
            slopes = members.by_leader(shared.slopes(mode, y, x)) / warp.span
            residual, sd, noise = (jnp.where(worked, slopes * part, 0) for part in tested)
            own, size = members.stacked.observation_noise, jnp.sqrt(ratio(jnp.sum(noise**2, axis=1), worked.sum()))
            flags = (jnp.any(flag & (size > 0)) for flag in own[1:])
            found = Noise(jnp.linalg.norm(size), *flags)  # type: ignore[call-arg]
            residuals = residual.sum(axis=0), jnp.linalg.norm(sd, axis=0)
            at_median = warp.forward(shared.value(mode, central, origin[1])[0])
            return Composed(None, mode, factor, Scale.plain(warp), found, residuals, may_fail, at_median, as_float(0))

        fails: Any = members.stacked.any_failed
        may_fail = jnp.array(True) if not shared.formula.is_finite else None if fails is False else fails[0]
        rows = jnp.arange(len(factors)), runs.values.reshape(len(runs.y), -1).T, factors
        return lax.map(lambda row: one(*row), rows)

    def with_shared(self, shared: Shared) -> "Composed":
        return replace(self, shared=shared)

    def _in_chunks(self, fn: Any, u: Points, mean: Array, sd: Array) -> Any:
        """``fn(y, sd, x)``, from the leaders' predictions."""
        (v, x), members = self.shared.place(u), self.shared.members

        def some(rows: Array) -> Any:
            return fn(*members.followed(v[rows], mean[:, rows], sd[:, rows])[:2], x[rows])

        chunk = _IN_CACHE // len(self.shared.formula.members)
        if chunk >= CHUNK:
            return fn(*members.followed(v, mean, sd)[:2], x)
        return map_chunks(some, jnp.arange(len(u)), max(chunk, 8))

    def marginal(self, x: Points) -> Prediction:
        def predict(y: Array, sd: Array, x: Points) -> tuple[Values, Values]:
            return self.shared.probed(self.mode, y, self.factor * sd, x)[:2]

        *leaders, works = self.shared.members.leaders(self.shared.place(x)[0])
        value, sd = self._in_chunks(predict, x, *leaders)
        # An sd of exactly 0 would make the U function 0 / 0 on the limit state.
        mean, sd = self.scale.forward(value), jnp.clip(sd / self.scale.warp.span, epsilon() ** 0.75, epsilon() ** -0.75)
        if self.shared.formula.is_finite:
            return Prediction(mean, sd, works)
        is_defined = jnp.isfinite(value)
        return Prediction(jnp.where(is_defined, mean, 1), sd, jnp.where(is_defined, works, -_PROBE))

    def predict(self, x: Points) -> tuple[Values, Values]:
        return map_chunks(self.marginal, x)[:2]

    def mean(self, x: Points) -> Values:
        mean = self.shared.members.leaders_means(self.shared.place(x)[0])
        return self.scale.forward(
            self._in_chunks(lambda y, _, x: self.shared.value(self.mode, y, x), x, mean, 0 * mean)
        )

    def joint(self, x: Points) -> tuple[Covariance, Values]:
        sd, (alike, noise) = padded(self, COARSE).marginal(x).sd, self.shared.errors(self.mode, self.factor, x)
        return alike * jnp.outer(sd, sd), noise * sd**2

    def covariance(self, x: Points) -> Covariance:
        return self.joint(x)[0]

    def at_level(self, level: Scalar) -> "Composed":
        return replace(self, level=as_float(level))

    def predicts_each_run(self, y: Values) -> Flag:
        """Whether the others foresee most of the fall to each run in the event. Such a run shows no hidden mode.

        A formula's modes are known ones, however unlikely, and its runs often lie too far out to be predicted closely.
        """
        z = self.scale.forward(y)
        return ~jnp.any((z < self.level) & ~(-self.residuals[0] <= _UNFORESEEN * (self.at_median - z)))

    def leave_one_out(self) -> tuple[Values, Values]:
        return self.residuals

    @property
    def scale(self) -> Scale:
        return self.output_scale

    @property
    def observation_noise(self) -> Noise:
        return self.noise

    @property
    def inflation(self) -> Scalar:
        return as_float(self.factor)

    @property
    def any_failed(self) -> Flag | bool:
        return False if self.may_fail is None else self.may_fail
