"""A belief about all of a solver's outputs, its members, of which there may be thousands.

The few that govern a formula, the leaders, each have a kriging of their own. Any other follows the leader that it is
most like, and what that leaves of it has a rough kriging, whose correlation all share (as in Gu and Berger, 2016). So
each member has a mean and an sd everywhere, and one that might govern where no run has been draws runs there.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxrare._core.compilation import compiled
from jaxrare._core.module import Module
from jaxrare._core.numerics import COARSE, as_float, as_int, at_capacity, choose, epsilon, ratio, take, tiny
from jaxrare._core.shapes import Count, Covariance, Mask, Points, Values
from jaxrare.problem._runs import Runs
from jaxrare.surrogate._belief import Belief
from jaxrare.surrogate._correlation import correlation
from jaxrare.surrogate._posterior import padded
from jaxrare.surrogate._transform import ScaledInputs
from jaxrare.surrogate._wrappers import with_inputs

MOST_LEADERS = 8  # each costs a fit and a prediction, and few structures have more members that govern

_SHORTLIST = 128  # of the most important members, among which the leaders are chosen
_INCUMBENT = 1.1  # a leader stays until another would save this much more, since its fit has a warm start
_LENGTH = 3.0  # of the followers' correlation, in radii of the inputs. Long, as engineering models are mostly smooth
_CURVED_SHARES = 10.0 ** np.arange(
    1, -5, -1
)  # of the followers' variance beside its linear part. The likeliest is taken
_LARGEST = 1e3  # a leader's prediction as a feature, in its sd over the runs
_SHRINKAGE = 0.1  # of the leaders' correlations, which a few runs overstate


class Ranking(NamedTuple):
    """Which members lead."""

    leaders: Array
    count: Count  # type: ignore[assignment]
    """Only the first so many are in use."""
    importance: Array
    adverse: Array
    """For each member, 1 or -1: the way in which it has lowered the formula."""

    @classmethod
    def first(cls, members: int) -> "Ranking":
        leaders = as_int(np.arange(min(members, MOST_LEADERS)))
        return cls(leaders, as_int(1), as_float(np.zeros(members)), as_float(np.ones(members)))

    @property
    def in_use(self) -> Mask:
        return jnp.arange(len(self.leaders)) < self.count


def standardised(y: Array, mask: Mask) -> tuple[Array, Array, Array]:
    """Outputs (runs, members) with unit sd, and 0 where one is not known. Also their centres and spreads."""
    known = mask[:, None] & jnp.isfinite(y)
    centre = jnp.nan_to_num(jnp.mean(y, axis=0, where=known))
    gaps = jnp.where(known, y - centre, 0)
    spread = jnp.sqrt(jnp.sum(gaps**2, axis=0) / jnp.maximum(mask.sum(), 1))
    spread = jnp.where(spread > 100 * epsilon() * jnp.abs(centre), spread, 0)  # a constant's is rounding
    return ratio(gaps * (spread > 0), spread), centre, spread


def ranked(last: Ranking, effects: Array, z: Array) -> Ranking:
    """From each member's signed effects on the formula, (rows, members), and the standardised runs.

    A member costs its importance times the share of its sd that its leader leaves. Each new leader saves the most.
    """
    importance = jnp.abs(effects).sum(axis=0)
    weights, important = lax.top_k(importance, min(len(importance), _SHORTLIST))
    candidates, unit = jnp.concatenate([last.leaders, important]), ratio(z, jnp.linalg.norm(z, axis=0))
    left = jnp.sqrt(jnp.maximum(1 - (unit[:, candidates].T @ unit[:, important]) ** 2, 0))
    left = jnp.where(candidates[:, None] == important, 0, left)
    favour = jnp.concatenate([_INCUMBENT * last.in_use, weights > 0])

    def pick(share: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = jnp.argmax(saving := favour * (jnp.maximum(share - left, 0) @ weights))
        return jnp.minimum(share, left[best]), (candidates[best], saving[best])

    leaders, savings = lax.scan(pick, jnp.ones_like(weights), length=len(last.leaders))[1]
    count = jnp.maximum(jnp.sum(savings > epsilon() ** 0.4 * savings[0]), 1)
    return Ranking(as_int(leaders), as_int(count), importance, as_float(jnp.where(effects.sum(axis=0) > 0, -1, 1)))


class Followers(Module):
    """Each member as ``offset + slope * leader + rest``. A leader follows itself, and has no rest."""

    leader: Array
    slope: Array
    offset: Array
    weights: Array
    """(members, runs): of the correlations to the runs, for the rest's mean."""
    sd: Array
    """Of the rest's process."""
    spread: Array
    """Of the member over the runs."""
    v: Points
    features: Points
    """The leaders' outputs at the runs, standardised by ``units``. The rest is mostly linear in these and in v."""
    units: tuple[Array, Array]
    curved: Array
    whitener: Array
    size: Count

    @staticmethod
    @compiled
    def of(runs: Runs, y: Array, ranking: Ranking) -> "Followers":
        mask = jnp.isfinite(runs.y)
        z, centre, spread = standardised(y, mask)
        features, count = z[:, ranking.leaders] * ranking.in_use, jnp.maximum(mask.sum(), 1)
        likeness = features.T @ z / count
        is_own = (ranking.leaders[:, None] == jnp.arange(len(centre))) & ranking.in_use[:, None]
        leader = jnp.argmax(jnp.abs(likeness) + 2 * is_own, axis=0)
        leads, share = is_own.any(axis=0), jnp.take_along_axis(likeness, leader[None], 0)[0]
        rest = jnp.where(leads, 0, z - share * features[:, leader])
        slope = jnp.where(leads, 1, ratio(share * spread, spread[ranking.leaders][leader]))
        # The members that have mattered choose the correlation.
        say = (ranking.importance + 1e-3 * ranking.importance.mean() + tiny()) * rest.any(axis=0)

        curved, whitener = at_capacity(
            runs.size, len(mask), partial(_likeliest, runs.u, features, rest, mask, say), growth=COARSE
        )
        whitened, own = whitener @ rest, spread[ranking.leaders]
        units = centre[ranking.leaders], ratio(as_float(ranking.in_use & (own > 0)), own)
        offset, sd = centre - slope * units[0][leader], spread * jnp.sqrt(jnp.sum(whitened**2, axis=0) / count)
        kriging = runs.u, features, units, curved, whitener, runs.size
        return Followers(leader, slope, offset, spread[:, None] * (whitened.T @ whitener), sd, spread, *kriging)

    def _features(self, leaders: Array) -> Points:
        return jnp.clip((leaders.T - self.units[0]) * self.units[1], -_LARGEST, _LARGEST)

    def predict(self, v: Points, leaders: Array) -> tuple[Array, Values]:
        """From the leaders' means, a row each: all the members', and the rest's sd as a share of its process's."""

        def explain(rows: int) -> tuple[Array, Array]:
            to_runs = _prior(self.curved, self.v[:rows], self.features[:rows], v, features)
            return self.weights[:, :rows] @ to_runs, jnp.sum((self.whitener[:rows, :rows] @ to_runs) ** 2, axis=0)

        features = self._features(leaders)
        rest, explained = at_capacity(self.size, len(self.v), explain)
        prior = 1 + self.curved + jnp.mean(v**2, axis=1) + jnp.mean(features**2, axis=1)
        mean = self.offset[:, None] + self.slope[:, None] * leaders[self.leader] + rest
        return mean, lax.stop_gradient(jnp.sqrt(jnp.maximum(prior - explained, 0)))

    def covariance(self, v: Points, leaders: Array) -> Covariance:
        """The rest's, as a share of its process's variance."""
        features = self._features(leaders)
        whitened = self.whitener @ _prior(self.curved, self.v, self.features, v, features)
        return _prior(self.curved, v, features, v, features) - whitened.T @ whitened


def _likeliest(v: Points, features: Points, rest: Array, mask: Mask, say: Array, rows: int) -> tuple[Array, Array]:
    """The curved share that the first rows bear out, and the inverse Cholesky factor of their correlations."""
    capacity, (v, features, rest, mask) = len(mask), (part[:rows] for part in (v, features, rest, mask))

    def solved(curved: Array) -> tuple[Array, Array]:
        matrix = _prior(curved, v, features, v, features) + epsilon() ** 0.6 * jnp.eye(rows)
        factor = jnp.linalg.cholesky(jnp.where(mask[:, None] & mask, matrix, jnp.eye(rows)))
        whitener = solve_triangular(factor, jnp.diag(as_float(mask)), lower=True)
        misfit = say @ jnp.log(jnp.sum((whitener @ rest) ** 2, axis=0) + tiny()) * mask.sum() / 2
        return jnp.nan_to_num(misfit + say.sum() * jnp.log(jnp.diag(factor)).sum(), nan=jnp.inf), whitener

    losses, whiteners = lax.map(solved, shares := as_float(_CURVED_SHARES))
    return shares[best := jnp.argmin(losses)], jnp.pad(whiteners[best], (0, capacity - rows))


def _prior(curved: Array, v: Points, features: Points, other_v: Points, other_features: Points) -> Array:
    length = _LENGTH * v.shape[1] ** 0.5
    linear = 1 + v @ other_v.T / v.shape[1] + features @ other_features.T / features.shape[1]
    return linear + curved * correlation("matern52", v / length, other_v / length)


class Members(Module):
    """Points are in the standard space of the read inputs. Arrays over leaders or members have those as their rows."""

    inputs: ScaledInputs
    stacked: Belief
    """The leaders' beliefs."""
    ranking: Ranking
    followers: Followers | None
    """None for a solver of one output."""

    def _each_leader(self, fn: Any) -> Any:
        """``fn`` of each leader's belief, and zeros for those not in use."""

        def one(row: tuple[Belief, Array]) -> Any:
            own = with_inputs(row[0], self.inputs)
            return lax.cond(
                row[1], lambda: fn(own), lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: fn(own)))
            )

        if self.followers is None:
            return take(fn(with_inputs(take(self.stacked, 0), self.inputs)), None)
        return lax.map(one, (self.stacked, self.ranking.in_use))

    def leaders(self, v: Points) -> tuple[Array, Array, Values]:
        """Their means and sd in the outputs' units, and where the solver is expected to run."""

        def predict(belief: Belief) -> tuple[Array, Array, Array]:
            mean, sd, works = belief.marginal(v)
            mean, sd = map(_finite, jax.jvp(belief.scale.warp.inverse, (mean,), (sd,)))
            return mean, sd, works

        mean, sd, works = self._each_leader(predict)
        return mean, sd, works[0]

    def leaders_means(self, v: Points) -> Array:
        return self._each_leader(lambda belief: _finite(belief.scale.warp.inverse(belief.mean(v))))

    def followed(self, v: Points, mean: Array, sd: Array) -> tuple[Array, Array, Values]:
        """From the leaders' means and sd: all the members', and the rest's sd as a share of its process's."""
        if (followers := self.followers) is None:
            return mean, sd, jnp.zeros(len(v))
        mean, share = followers.predict(v, mean)
        return mean, jnp.abs(followers.slope)[:, None] * sd[followers.leader] + followers.sd[:, None] * share, share

    def errors(self, v: Points, slopes: Array) -> tuple[Covariance, Values]:
        """For a function with these slopes in the members at each point: its errors' covariance, and a run's noise."""

        def correlations(belief: Belief) -> tuple[Array, Array]:
            sd, (covariance, noise) = belief.marginal(v).sd, belief.joint(v)
            return jnp.nan_to_num(covariance / jnp.outer(sd, sd)), jnp.nan_to_num(noise / sd**2)

        (mean, sd, _), (alike, noise) = self.leaders(v), self._each_leader(correlations)
        if (followers := self.followers) is None:
            loads, rest = slopes * sd, jnp.zeros_like(alike[0])
        else:
            loads = self._mixing() @ (self.by_leader(slopes) * sd)
            own = followers.sd @ jnp.abs(slopes)
            rest = jnp.outer(own, own) * followers.covariance(v, mean)
        variance = jnp.sum(loads**2, axis=0) + jnp.maximum(jnp.diag(rest), 0)
        unit = ratio(as_float(variance > 0), jnp.sqrt(variance))
        covariance = jnp.sum(loads[:, :, None] * alike * loads[:, None], axis=0) + rest
        return covariance * jnp.outer(unit, unit), jnp.sum(loads**2 * noise, axis=0) * unit**2

    def by_leader(self, slopes: Array) -> Array:
        """From a function's slopes in the members, those in the leaders."""
        if (followers := self.followers) is None:
            return slopes
        return ((followers.leader == jnp.arange(len(self.ranking.leaders))[:, None]) * followers.slope) @ slopes

    def at_runs(self, v: Points, y: Array) -> tuple[Array, Array, Array]:
        """From the leaders' outputs, in their units: the leave-one-out residuals, their sd, and the noise's."""

        def one(row: tuple[Belief, Array]) -> tuple[Array, ...]:
            belief, warp = with_inputs(row[0], self.inputs), row[0].scale.warp
            stretch = 1 / jax.jvp(warp.forward, (row[1],), (jnp.ones_like(row[1]),))[1]
            residual, sd = (part[: len(stretch)] for part in belief.leave_one_out())
            # A run that the fit has forgotten is left out already, and may be the one sign of a hidden mode.
            mean, own_sd, _ = padded(belief, np.inf).marginal(v)
            residual, sd = choose(sd == 0, (warp.forward(row[1]) - mean, own_sd), (residual, sd))
            return stretch * residual, stretch * sd, stretch * belief.observation_noise.sd

        return jax.tree.map(
            lambda part: jnp.where(self.ranking.in_use[:, None], part, 0), lax.map(one, (self.stacked, y))
        )

    def _mixing(self) -> Array:
        """A root of the correlations among the leaders' errors. Neighbours err alike, and that must not average out."""
        errors = jnp.nan_to_num(self._each_leader(lambda belief: ratio(*belief.leave_one_out())), posinf=0, neginf=0)
        unit = ratio(errors, jnp.linalg.norm(errors, axis=1, keepdims=True))
        alike = jnp.where(jnp.eye(len(unit), dtype=bool), 1, (1 - _SHRINKAGE) * unit @ unit.T)
        variances, axes = jnp.linalg.eigh(alike)
        return (axes * jnp.sqrt(variances)) @ axes.T


def _finite(values: Array) -> Array:
    """A logarithmic warp overflows far from the runs. The square of this does not."""
    largest = float(jnp.finfo(values.dtype).max) ** 0.4
    return jnp.clip(values, -largest, largest)
