"""The law of a stochastic model's output given its inputs, fitted to a pilot sample.

Location and log scale are sums of cubic splines, one an input, with a penalty on their second
differences (Eilers and Marx, 1996). The shape of the GEV is one constant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.scipy.special import ndtr

from jaxrare._core.numerics import as_float, epsilon, take
from jaxrare.inputs._families import reduced_gev
from jaxrare.surrogate._minimise import minimise

_GUMBEL_SD = np.pi / 6**0.5
_RUNS_PER_SPLINE, _SPLINES = 20, (4, 24)  # the least and the most for an input. A cubic needs four
_REWEIGHTINGS, _GEV_STEPS = 12, 150  # fixed, so that the fit is one program
_LARGEST_SCORE, _LEAST_LOG_SD = 20, -12  # so that neither an outlier nor an exact fit takes over the weights
_FREEDOM_COST = 1.4  # plain cross-validation smooths too little (Kim and Gu, 2004)


class Metamodel(NamedTuple):
    reach: Array
    """The splines span -reach to reach in standard space, and are constant beyond."""
    centre: Array
    spread: Array
    location: Array
    log_scale: Array
    shape: Array | None
    """None for a normal law."""

    @classmethod
    def fit(cls, u: Array, y: Array, reach: Array, family: str) -> "Metamodel":
        """Rows whose output is not finite are left out."""
        mask, dimension = jnp.isfinite(y), u.shape[1]
        centre, spread = jnp.mean(y, where=mask), jnp.std(y, where=mask)
        spread = jnp.where(spread > 0, spread, 1)
        y = jnp.where(mask, (y - centre) / spread, 0)
        count = int(np.clip(len(y) // (_RUNS_PER_SPLINE * dimension), *_SPLINES))
        basis = _basis(u / reach, count)
        differences = np.diff(np.eye(count), 2, axis=0)
        roughness = as_float(np.kron(np.eye(dimension), differences.T @ differences))

        def reweight(_: int, fits: tuple[_Smooth, _Smooth]) -> tuple[_Smooth, _Smooth]:
            log_sd = basis @ fits[1].coefficients
            location = _smooth(basis, roughness, y, mask * jnp.exp(-2 * log_sd))
            squares = ((y - basis @ location.coefficients) * jnp.exp(-log_sd)) ** 2
            # Fisher scoring for the log sd of a normal variable.
            scored = jnp.maximum(log_sd + jnp.minimum(squares - 1, _LARGEST_SCORE) / 2, _LEAST_LOG_SD)
            return location, _smooth(basis, roughness, scored, 2.0 * mask)

        blank = _Smooth(basis[0] * 0, roughness, roughness)
        location, log_sd = lax.fori_loop(0, _REWEIGHTINGS, reweight, (blank, blank))
        if family == "normal":
            return cls(reach, centre, spread, location.coefficients, log_sd.coefficients, None)
        return cls(reach, centre, spread, *_fit_gev(basis, y, mask, location, log_sd, dimension))

    def exceedance(self, u: Array, level: Array) -> Array:
        """P(Y > level | u) at points of shape (n, d)."""
        basis = _basis(u / self.reach, len(self.location) // u.shape[1])
        score = ((level - self.centre) / self.spread - basis @ self.location) * jnp.exp(-basis @ self.log_scale)
        if self.shape is None:
            return ndtr(-score)
        return jnp.where(self.shape * score > -1, -jnp.expm1(-jnp.exp(-reduced_gev(score, self.shape))), score < 0)


def _basis(points: Array, count: int) -> Array:
    """Uniform cubic B-splines on [-1, 1], ``count`` for each input."""
    offset = jnp.abs((jnp.clip(points, -1, 1)[..., None] + 1) / 2 * (count - 3) + 1 - jnp.arange(count))
    values = (jnp.maximum(2 - offset, 0) ** 3 - 4 * jnp.maximum(1 - offset, 0) ** 3) / 6
    return values.reshape(len(points), -1)


class _Smooth(NamedTuple):
    coefficients: Array
    penalty: Array
    factor: Array
    """The Cholesky factor of the penalised information."""


def _smooth(basis: Array, roughness: Array, y: Array, weights: Array) -> _Smooth:
    """Penalised least squares, with the penalty of least generalised cross-validation error."""
    information, size = basis.T @ (weights[:, None] * basis), jnp.sum(weights > 0)
    unit = jnp.trace(information) / len(information)

    def attempt(strength: Array) -> tuple[Array, _Smooth]:
        # The ridge settles the constant, which every input's spline could carry.
        penalty = unit * (strength * roughness + epsilon() ** 0.5 * jnp.eye(len(roughness)))
        factor = jnp.linalg.cholesky(information + penalty)
        coefficients = cho_solve((factor, True), basis.T @ (weights * y))
        freedom = jnp.maximum(size - _FREEDOM_COST * jnp.trace(cho_solve((factor, True), information)), 1e-3)
        error = weights @ (y - basis @ coefficients) ** 2 / freedom**2
        return jnp.nan_to_num(error, nan=jnp.inf), _Smooth(coefficients, penalty, factor)

    errors, fits = lax.map(attempt, jnp.logspace(-3, 4, 12))
    return take(fits, jnp.argmin(errors))


def _fit_gev(basis: Array, y: Array, mask: Array, mean: _Smooth, log_sd: _Smooth, dimension: int) -> tuple[Array, ...]:
    """Penalised maximum likelihood, from the Gumbel law with the normal fit's moments and with its penalties."""
    log_scale = log_sd.coefficients - np.log(_GUMBEL_SD) / dimension

    def unpack(point: Array) -> tuple[Array, Array, Array]:
        # The search runs in units of the normal fit's standard errors, where it is well conditioned.
        steps = [
            solve_triangular(fit.factor, part, trans=1, lower=True)
            for fit, part in zip((mean, log_sd), point[1:].reshape(2, -1), strict=True)
        ]
        return mean.coefficients + steps[0], log_scale + steps[1], 0.5 * jnp.tanh(2 * point[0] / len(y) ** 0.5)

    def loss(point: Array) -> tuple[Array, Array]:
        location, log_scale, shape = unpack(point)
        reduced = reduced_gev(jnp.where(mask, (y - basis @ location) * jnp.exp(-basis @ log_scale), 0), shape)
        misfit = jnp.sum(basis @ log_scale + (1 + shape) * reduced + jnp.exp(-reduced), where=mask)
        total = misfit + (location @ mean.penalty @ location + log_scale @ log_sd.penalty @ log_scale) / 2
        return total, total

    return unpack(minimise(jax.value_and_grad(loss, has_aux=True), jnp.zeros(1 + 2 * basis.shape[1]), _GEV_STEPS).point)
