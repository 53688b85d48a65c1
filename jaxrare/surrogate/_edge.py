"""Where one regime ends and another begins, from runs that each show only their side: a jump, or runs that fail.

The edge is the zero of a Gaussian process h that is positive at the runs of the second regime. Expectation propagation
(Minka, 2001) turns those signs into noisy values, so that h is kriged like an output, and its doubt is read alike.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxrare._core.control import placeholder
from jaxrare._core.numerics import (
    COARSE,
    as_float,
    at_capacity,
    epsilon,
    log_normal_density,
    pad_rows,
    squared_distances,
)
from jaxrare._core.shapes import Covariance, Flag, Mask, Points, Scalar, Values
from jaxrare.surrogate._correlation import correlation
from jaxrare.surrogate._likelihood import Solve, base_nugget, solve
from jaxrare.surrogate._posterior import rows_in_use

# The length scales on offer: in standard space, and in the smooth output. The last pair says that the edge is
# nearly a contour of that output, as where a structure collapses once its load ratio reaches 1.
_LENGTH_SCALES = np.array([[0.3, np.inf], [0.8, np.inf], [2.0, np.inf], [5.0, np.inf], [12.0, np.inf], [60.0, 6.0]])
_SWEEPS, _DAMPING, _SETTLED = 80, 0.6, 0.02  # all sites move at once, so undamped they would oscillate
_LEAST_INFORMATION = 1e-3  # a site keeps this share of its cavity's precision, so that the cavity can be recovered
# A normal posterior cannot rule out the wrong side even far from the edge, where the inputs' bulk would swamp a rare
# event. So a run that lies this share of the deepest one's way from the edge counts as this many sd from it.
_DEEP, _DEEP_SIGMAS = 0.2, 5.0


class _Process(NamedTuple):
    scales: Array
    points: Array
    weights: Array
    whitener: Array
    size: Array

    @classmethod
    def fit(cls, points: Points, in_second: Mask, mask: Mask) -> "_Process":
        offers = as_float(1 / np.repeat(_LENGTH_SCALES, [points.shape[1] - 1, 1], axis=1))

        def fit_rows(rows: int) -> tuple[Array, Array, Array]:
            def propagate(scales: Array) -> tuple[Array, Array, Array]:
                matrix = correlation("matern52", scales * points[:rows], scales * points[:rows])
                return _propagate(matrix, as_float(jnp.where(in_second[:rows], 1, -1)), mask[:rows])

            evidence, weights, whiteners = lax.map(propagate, offers)
            best = jnp.argmax(jnp.nan_to_num(evidence, nan=-jnp.inf))
            return offers[best], pad_rows(weights[best], len(mask)), jnp.pad(whiteners[best], (0, len(mask) - rows))

        size = rows_in_use(mask)
        scales, weights, whitener = at_capacity(size, len(mask), fit_rows, growth=COARSE)
        return cls(scales, scales * points, weights, whitener, size)

    def predict(self, points: Points) -> tuple[Values, Values]:
        def explain(rows: int) -> tuple[Array, Array]:
            to_runs = correlation("matern52", self.scales * points, self.points[:rows])
            return to_runs @ self.weights[:rows], jnp.sum((to_runs @ self.whitener[:rows, :rows].T) ** 2, axis=1)

        mean, explained = at_capacity(self.size, len(self.points), explain, growth=COARSE)
        return mean, jnp.sqrt(jnp.maximum(1 - explained, base_nugget()))

    def covariance(self, points: Points) -> Covariance:
        scaled = self.scales * points
        whitened = correlation("matern52", scaled, self.points) @ self.whitener.T
        return correlation("matern52", scaled, scaled) - whitened @ whitened.T


class Edge(NamedTuple):
    """The process h. Its methods take points, and the smooth surrogate's ``output`` at them."""

    has_second: Flag
    shown: Flag
    """Whether there are runs on both sides. If not, all points are surely on the one side."""
    slope: Scalar
    """Of the output, about."""
    process: _Process

    @classmethod
    def fit(cls, u: Points, output: Values, in_second: Mask, mask: Mask) -> "Edge":
        def fitted() -> tuple[Scalar, _Process]:
            both = mask[:, None] & mask
            rise = jnp.sum((output[:, None] - output) ** 2, where=both)
            slope = jnp.sqrt(u.shape[1] * rise / jnp.sum(squared_distances(u, u), where=both))
            slope = jnp.maximum(slope, epsilon() ** 0.25)
            points = jnp.where(mask[:, None], jnp.column_stack([u, output / slope]), 0)
            return slope, _Process.fit(points, in_second, mask)

        has_second = jnp.any(in_second & mask)
        shown = has_second & jnp.any(~in_second & mask)
        return cls(has_second, shown, *lax.cond(shown, fitted, lambda: placeholder(fitted)))

    def predict(self, u: Points, output: Values) -> tuple[Values, Values]:
        """The mean and sd of h."""
        sure = jnp.full(len(u), jnp.where(self.has_second, 1, -1), u.dtype), jnp.full(len(u), epsilon(), u.dtype)
        return lax.cond(self.shown, lambda: self.process.predict(self._points(u, output)), lambda: sure)

    def covariance(self, u: Points, output: Values) -> Covariance:
        none = jnp.zeros((len(u), len(u)))
        return lax.cond(self.shown, lambda: self.process.covariance(self._points(u, output)), lambda: none)

    def _points(self, u: Points, output: Values) -> Points:
        return jnp.column_stack([u, output / self.slope])


class _Sites(NamedTuple):
    """The noisy value that stands for each run's sign."""

    values: Array
    precisions: Array
    evidence: Array
    change: Array
    sweeps: Array


def _propagate(matrix: Array, signs: Array, mask: Array) -> tuple[Array, Array, Array]:
    """The log evidence of the signs, and the posterior's weights and whitener."""

    def solved_for(values: Array, precisions: Array) -> Solve:
        return solve(matrix + jnp.diag(1 / precisions), values, mask, False, base_nugget())

    def sweep(sites: _Sites) -> _Sites:
        solved = solved_for(sites.values, sites.precisions)
        total = 1 / jnp.where(mask, jnp.sum(solved.whitener**2, axis=0), 1)
        gap, variance = solved.weights * total, jnp.maximum(total - 1 / sites.precisions, 10 * base_nugget())
        score = signs * (sites.values - gap) / jnp.sqrt(variance)
        hazard = jnp.exp(log_normal_density(score[:, None]) - log_ndtr(score))
        shrinkage = jnp.clip(hazard * (score + hazard), _LEAST_INFORMATION, 1 - _LEAST_INFORMATION)
        values = sites.values - gap + signs * jnp.sqrt(variance) * hazard / shrinkage
        new, old = _DAMPING * shrinkage / (1 - shrinkage) / variance, (1 - _DAMPING) * sites.precisions
        terms = log_ndtr(score) + jnp.log(total) / 2 + gap**2 / total / 2 - sites.values * solved.weights / 2
        return _Sites(
            jnp.where(mask, (new * values + old * sites.values) / (new + old), 0),
            jnp.where(mask, new + old, 1),
            jnp.sum(terms, where=mask) - solved.log_determinant / 2,
            jnp.max(jnp.abs(new + old - sites.precisions) / (sites.precisions + 1 / variance), where=mask, initial=0),
            sites.sweeps + 1,
        )

    start = _Sites(signs * mask, jnp.ones_like(signs), as_float(0), as_float(1), jnp.int32(0))
    sites = lax.while_loop(lambda sites: (sites.change > _SETTLED) & (sites.sweeps < _SWEEPS), sweep, start)
    mean = matrix @ solved_for(sites.values, sites.precisions).weights
    depth = jnp.where(mask, signs * mean, 0)
    pinned = jnp.where(depth > _DEEP * depth.max(), _DEEP_SIGMAS**2 / (depth**2 + epsilon() ** 2), 0)
    precisions = sites.precisions + pinned
    solved = solved_for((sites.precisions * sites.values + pinned * mean) / precisions, precisions)
    return sites.evidence, solved.weights, solved.whitener
