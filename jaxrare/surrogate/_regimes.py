"""An output in two regimes with a jump between them: which runs are in which, and a prediction across the edge.

Kriging takes a run's regime as one more input, so the likelihood decides how much the two have in common.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxrare._core.numerics import as_float, epsilon, squared_distances
from jaxrare._core.shapes import Covariance, Flag, Mask, Points, Scalar, Values
from jaxrare.surrogate._belief import Belief, Prediction, Wrapper, with_layers
from jaxrare.surrogate._edge import Edge
from jaxrare.surrogate._likelihood import base_nugget
from jaxrare.surrogate._wrappers import Transformed

_STEEP = 4.0  # a slope between two runs that is this many times the usual one may be a jump
_USUAL = 5  # the usual slope is the steepest of the gentlest fifth of the runs, most of which lie far from a jump
_REPLICATES = 0.02  # runs that are closer than this test the noise
_FEWEST_RUNS = 8  # beyond one for each input. Fewer show no usual slope
_FREEDOM = 4.0  # of the Student's t that sorts the runs, which one poor prediction does not sway
_SURE_SIGMAS = 3.0  # from the edge: beyond this a run will be in the regime that is expected
_SIGN_NOISE = 0.57  # a run that shows only a sign removes 2 / pi of the variance, as a value with this noise would


def steepest_pair(u: Array, y: Array, mask: Array, steep: float = _STEEP) -> tuple[Array, Array]:
    """The two runs with the steepest slope between them, the higher first, and whether it looks like a jump."""
    distances = jnp.sqrt(squared_distances(u, u))
    slopes = jnp.where(mask[:, None] & mask & (distances > _REPLICATES), (y[:, None] - y) / (distances + epsilon()), 0)
    steepest = jnp.where(mask, jnp.abs(slopes).max(axis=1), jnp.inf)
    usual = jnp.max(steepest, where=jnp.sum(steepest[:, None] > steepest, axis=1) <= mask.sum() // _USUAL, initial=0)
    pair = jnp.stack(jnp.divmod(jnp.argmax(slopes), len(y)))
    return pair, (slopes.max() > steep * usual) & (mask.sum() >= _FEWEST_RUNS + u.shape[1])


def sort_runs(covariance: Array, z: Array, mask: Array, seeds: Array) -> Array:
    """Which runs are in the second regime. ``covariance`` is among all the runs in the first, then all in the second.

    From the two ``seeds``, one in each, the run whose regime is plainest joins it, again and again.
    """
    count, z = len(z), jnp.tile(z - z[seeds[0]], 2)
    covariance += 1  # an unknown constant

    def join(step: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        factor, mean, variance, square, taken = state
        spread = variance * square / jnp.maximum(step, 1)
        first, second = jnp.split(-jnp.log(spread) - (_FREEDOM + 1) * jnp.log1p((z - mean) ** 2 / spread / _FREEDOM), 2)
        open_runs = mask & ~taken[:count] & ~taken[count:]
        run = jnp.argmax(jnp.where(open_runs, jnp.abs(jnp.nan_to_num(second - first)), -1))
        row = jnp.where(step < 2, seeds[step] + count * step, run + count * (second[run] > first[run]))
        column = (covariance[row] - factor[:, row] @ factor) / jnp.sqrt(variance[row])
        error = (z[row] - mean[row]) / jnp.sqrt(variance[row])
        variance = jnp.maximum(variance - column**2, floor)
        return factor.at[step].set(column), mean + error * column, variance, square + error**2, taken.at[row].set(True)

    floor = 1e3 * base_nugget() * jnp.diag(covariance)
    start = jnp.zeros((count, 2 * count)), 0 * z, jnp.diag(covariance) + floor, as_float(0), jnp.zeros(2 * count, bool)
    return lax.fori_loop(0, mask.sum(), join, start)[-1][count:]


class _Sides(NamedTuple):
    """At some points: each regime's mean and sd, along a first axis, and those of the edge's process."""

    means: Float[Array, "2 n"]
    sds: Float[Array, "2 n"]
    edge_mean: Values
    edge_sd: Values

    @property
    def mean(self) -> Values:
        return jnp.where(self.edge_mean > 0, self.means[1], self.means[0])


class TwoRegimes(Wrapper):
    """A belief across an edge, whose sd gives each point the right doubt about its side of a level.

    The event is "first regime and its output below the level, or second and its", so the signed U is that
    logic folded over the three processes' own, as for a system. The one that gives it is the critical one.
    If the scale has a sentinel, that is the second regime's only value.
    """

    edge: Edge
    level: Scalar

    @property
    def has_edge(self) -> Flag:
        return self.edge.shown

    def at_level(self, level: Scalar) -> Self:
        return replace(self, level=level)

    def mean(self, x: Points) -> Values:
        return self._sides(x).mean

    def marginal(self, x: Points) -> Prediction:
        sides = self._sides(x)
        return Prediction(sides.mean, self._critical(sides)[0], jnp.full(len(x), jnp.inf, x.dtype))

    def joint(self, x: Points) -> tuple[Covariance, Values]:
        sides = self._sides(x)
        sd, in_second, edge_sign = self._critical(sides)
        covariance, noise = _InRegime(self.inner, in_second).joint(x)
        smooth = (edge_sign == 0) * sd / jnp.where(in_second, sides.sds[1], sides.sds[0])
        edge = edge_sign * sd / sides.edge_sd
        covariance = covariance * jnp.outer(smooth, smooth)
        covariance += self.edge.covariance(x, sides.means[0]) * jnp.outer(edge, edge)
        return covariance, jnp.where(edge_sign == 0, noise, _SIGN_NOISE * sd**2)

    def in_own_regime(self, x: Points) -> tuple[Belief, Mask]:
        mean, sd = self.edge.predict(x, self.inner.mean(x))
        return _InRegime(self.inner, mean > 0), jnp.abs(mean) >= _SURE_SIGMAS * sd

    def beyond_the_edge(self, u: Points) -> Values:
        """A margin that is negative in the part of the event that lies across the edge from the origin."""
        sides = self._sides(jnp.vstack([0 * u[:1], u]))
        (first, second), edge = sides.means - self.level, sides.edge_mean
        return jnp.where(edge[0] > 0, jnp.maximum(first, edge), jnp.maximum(second, -edge))[1:]

    def _sides(self, u: Points) -> _Sides:
        """One program serves both regimes. The loop has a fixed length, or a prediction would have no gradient."""

        def of(in_second: Flag) -> tuple[Values, Values]:
            unread = jnp.zeros(len(u), u.dtype), jnp.ones(len(u), u.dtype)
            belief = _InRegime(self.inner, in_second)
            return lax.cond(self.edge.shown | ~in_second, lambda: belief.marginal(u)[:2], lambda: unread)

        means, sds = lax.map(of, jnp.array([False, True]))
        return _Sides(means, sds, *self.edge.predict(u, means[0]))

    def _critical(self, sides: _Sides) -> tuple[Values, Mask, Array]:
        """The sd, whether the second regime is critical, and if the edge is, how the margin moves with its process."""
        (first, second), edge = (sides.means - self.level) / sides.sds, sides.edge_mean / sides.edge_sd
        score = jnp.minimum(jnp.maximum(first, edge), jnp.maximum(second, -edge))
        score = jnp.where(self.edge.shown, jnp.minimum(score, jnp.maximum(first, second)), first)
        own_sd, margin = jnp.where(edge > 0, sides.sds[1], sides.sds[0]), sides.mean - self.level
        edge_sign = jnp.where((score == first) | (score == second), 0, jnp.where(score == edge, 1, -1))
        sd = jnp.where(self.edge.shown & (margin * score > 0), margin / score, own_sd)
        return sd, self.edge.shown & (score == second), edge_sign


class _InRegime(Wrapper):
    """For points whose regimes are given."""

    in_second: Any

    def marginal(self, x: Points) -> Prediction:
        mean, sd, works = self._labelled.marginal(x)
        mean = jnp.where(self._is_constant, self.scale.forward(self.scale.sentinel), mean)
        return Prediction(mean, jnp.where(self._is_constant, self.inflation * epsilon(), sd), works)

    def mean(self, x: Points) -> Values:
        return self.marginal(x).mean

    def joint(self, x: Points) -> tuple[Covariance, Values]:
        covariance, noise = self._labelled.joint(x)
        return jnp.where(self._is_constant[:, None] | self._is_constant, 0, covariance), noise

    @property
    def _labelled(self) -> Belief:
        return with_layers(self.inner, Transformed, lambda found: replace(found, in_second=self.in_second))

    @property
    def _is_constant(self) -> Mask:
        return self.in_second & ~jnp.isnan(self.scale.sentinel)
