"""Quantiles of log-concave densities, by quadrature and Newton's method.

Gamma, Beta and Student's t are all log-concave after a change of variable. Integrating their
densities directly is precise in the far tails and differentiable in the shape parameters,
which the library's incomplete beta function is not.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxrare._core.numerics import as_float, epsilon, is_single_precision, normal_from_tails, normal_tails
from jaxrare._core.shapes import Pair, Scalar

# A double-exponential rule on (0, inf).
_STEPS = np.arange(-3.5, 9.0, 1 / 16)
_NODES = np.exp(_STEPS - np.exp(-_STEPS))
_LOG_WEIGHTS = np.log(_NODES * (1 + np.exp(-_STEPS)) / 16)

_KNOTS_PER_UNIT = 16  # of u. The error of a quintic falls as the sixth power of the spacing
_MOST_STEPS = 100  # ends a search that does not converge, as with invalid parameters


class LogConcave(NamedTuple):
    """The law of a variable z with a concave log density, known up to a constant."""

    log_density: Callable[[Array], Array]
    mode: Scalar

    def _scale(self, z: Scalar) -> Scalar:
        slope, bend = jax.value_and_grad(jax.grad(self.log_density))(z)
        return lax.stop_gradient(1 / jnp.maximum(1, jnp.abs(slope) + jnp.sqrt(jnp.abs(bend))))

    def _log_tail(self, z: Scalar, side: Array | float) -> Scalar:
        """The log integral from z outwards: upwards for side 1, downwards for -1."""
        scale = self._scale(z)
        heights = self.log_density(z + side * scale * as_float(_NODES))
        return logsumexp(heights + as_float(_LOG_WEIGHTS)) + jnp.log(scale)

    def _log_halves(self) -> Pair:
        return jax.vmap(self._log_tail, (None, 0))(lax.stop_gradient(self.mode), as_float([-1, 1]))

    def to_standard(self, z: Scalar) -> Scalar:
        side = jnp.where(z > self.mode, 1.0, -1.0)
        mass = jnp.exp(self._log_tail(z, side) - logsumexp(self._log_halves()))
        return jnp.where(jnp.isinf(z), z, -side * normal_from_tails(mass, 1 - mass))

    def from_standard(self, u: Scalar) -> Scalar:
        halves = self._log_halves()
        log_below, log_above = jnp.log(jnp.stack(normal_tails(u))) + logsumexp(halves)
        side = jnp.where(jnp.where(u > 0, log_above < halves[1], log_below > halves[0]), 1.0, -1.0)
        target = jnp.where(side > 0, log_above, log_below)

        def newton_step(z: Scalar) -> Array:
            log_tail = self._log_tail(z, side)
            return side * (log_tail - target) * jnp.exp(log_tail - self.log_density(z))

        def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            z, _, count = state
            limit = 1 + jnp.abs(z - self.mode)  # an overshoot into a doubly exponential tail is slow to undo
            step = jnp.clip(newton_step(z), -limit, limit)
            return lax.stop_gradient((z + step, jnp.abs(step) / self._scale(z), count + 1))

        start = lax.stop_gradient(self.mode + jnp.zeros_like(u))
        z, *_ = lax.while_loop(
            lambda state: (state[1] > epsilon() ** 0.4) & (state[2] < _MOST_STEPS),
            advance,
            (start, jnp.ones_like(start), jnp.int32(0)),
        )
        # Two steps outside the loop carry the first and second derivatives of the root.
        return lax.fori_loop(0, 2, lambda _, z: z + newton_step(z), z)

    def tabulate(self) -> Array:
        """z and its first two derivatives on a grid of u, for `interpolate`."""
        reach = grid_reach()
        u = as_float(np.linspace(-reach, reach, 2 * reach * _KNOTS_PER_UNIT + 1))
        z = jax.vmap(self.from_standard)(u)
        log_density, score = jax.vmap(jax.value_and_grad(self.log_density))(z)
        slope = jnp.exp(jax.scipy.stats.norm.logpdf(u) - log_density + logsumexp(self._log_halves()))
        bend = -slope * (u + score * slope)
        return jnp.stack([z, slope / _KNOTS_PER_UNIT, bend / _KNOTS_PER_UNIT**2], axis=1)


def grid_reach() -> int:
    """How far a grid of u goes to either side. The normal density must not underflow there."""
    return 10 if is_single_precision() else 16


def interpolate(table: Array, u: Scalar) -> Scalar:
    """Quintic Hermite interpolation in a table of `LogConcave.tabulate`."""
    position = jnp.clip(u * _KNOTS_PER_UNIT + (len(table) - 1) / 2, 0, len(table) - 1)
    cell = jnp.minimum(position.astype(jnp.int32), len(table) - 2)

    def end(knot: Array, t: Array, direction: int) -> Array:
        value, slope, bend = knot
        near = value * (1 + 3 * t + 6 * t * t) + direction * slope * t * (1 + 3 * t) + bend * t * t / 2
        return (1 - t) ** 3 * near

    return end(table[cell], position - cell, 1) + end(table[cell + 1], cell + 1 - position, -1)


def invert(table: Array, z: Scalar) -> Scalar:
    """The u at which `interpolate` gives z."""
    z = jnp.clip(z, table[0, 0], table[-1, 0])
    cell = jnp.clip(jnp.searchsorted(table[:, 0], z) - 1, 0, len(table) - 2)
    low, high = table[cell, 0], table[cell + 1, 0]

    def newton(_: int, u: Scalar) -> Array:
        value, slope = jax.jvp(lambda u: interpolate(table, u), (u,), (jnp.ones_like(u),))
        return u + (z - value) / jnp.where(slope > 0, slope, jnp.inf)

    return lax.fori_loop(0, 2, newton, (cell + (z - low) / (high - low) - (len(table) - 1) / 2) / _KNOTS_PER_UNIT)
