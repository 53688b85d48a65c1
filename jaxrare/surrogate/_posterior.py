"""A Gaussian process conditioned on data, and its fast prediction."""

from dataclasses import dataclass
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare._numerics import as_float, at_capacity, map_chunks, pad_rows, static
from jaxrare.surrogate._correlation import correlation, prior_variance
from jaxrare.surrogate._likelihood import Solve, base_nugget, solve


def rows_in_use(mask: Array) -> Array:
    return jnp.max(jnp.where(mask, jnp.arange(1, len(mask) + 1), 0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Posterior:
    """A fitted Gaussian process, as `Kriging.fit` returns it. Rows outside ``mask`` play no part."""

    _settings: Any = static()
    x: Array
    mask: Array
    length_scales: Array
    trend: Array
    nugget: Array
    """Added to the diagonal, relative to the process variance."""
    _roughness: Array
    _solve: Solve

    @classmethod
    def _condition(
        cls, settings: Any, x: Array, y: Array, mask: Array, length_scales: Array, roughness: Array
    ) -> "Posterior":
        """``y`` should be of order 1."""
        x, y = jnp.where(mask[:, None], x, 0), jnp.where(mask, y, 0)

        def factorise(rows: int) -> tuple[Solve, Array]:
            scaled = x[:rows] / length_scales
            matrix = correlation(settings.kernel, scaled, scaled, roughness)

            def attempt(state: tuple[Solve, Array]) -> tuple[Solve, Array]:
                nugget = 10 * state[1]
                return solve(matrix, y[:rows], mask[:rows], settings.trend == "constant", nugget), nugget

            nan = jnp.full((), jnp.nan, y.dtype)
            unsolved = Solve(jnp.zeros_like(matrix), y[:rows], nan, y[:rows], nan, nan, nan)
            solved, nugget = lax.while_loop(
                lambda state: ~jnp.isfinite(state[0].log_determinant) & (state[1] < 1e-3),
                attempt,
                (unsolved, as_float(base_nugget() / 10)),
            )
            return jax.tree.map(lambda leaf: jnp.pad(leaf, (0, len(y) - rows)), solved), nugget

        solved, nugget = at_capacity(rows_in_use(mask), len(y), factorise)
        return cls(settings, x, mask, length_scales, solved.trend_weights @ y, nugget, roughness, solved)

    @property
    def variance(self) -> Array:
        """The process variance."""
        return self._solve.variance

    def _correlation(self, a: Array, b: Array) -> Array:
        return correlation(self._settings.kernel, a / self.length_scales, b / self.length_scales, self._roughness)

    def _parts(self, x: Array, rows: int) -> tuple[Array, Array, Array]:
        """The mean, the whitened correlations with the data, and the share left to the trend."""
        solved = self._solve
        has_trend = solved.trend_variance > 0
        ones = solved.trend_weights[:rows] / jnp.where(has_trend, solved.trend_variance, 1)
        # One product gives all three, so the correlations are read once.
        columns = jnp.column_stack([solved.whitener[:rows, :rows].T, solved.weights[:rows], ones])
        product = self._correlation(x, self.x[:rows]) @ columns
        return self.trend + product[:, rows], product[:, :rows], 1 - product[:, rows + 1]

    def _predict(self, x: Array, growth: float = 2.0) -> tuple[Array, Array]:
        def predict(rows: int) -> tuple[Array, Array]:
            mean, white, open_share = self._parts(x, rows)
            return mean, self._solve.trend_variance * open_share**2 - jnp.sum(white * white, axis=1)

        mean, change = at_capacity(rows_in_use(self.mask), len(self.x), predict, growth=growth)
        prior = prior_variance(self._settings.kernel, x / self.length_scales)
        return mean, self.variance * jnp.maximum(prior + change, self.nugget * prior)

    @jax.jit
    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean and variance at points of shape (m, d), in cache-sized chunks."""
        chex.assert_shape(x, (None, self.x.shape[1]))
        return map_chunks(lambda chunk: self._predict(chunk, growth=1.5), x)

    @jax.jit
    def covariance(self, x: Array) -> Array:
        """The posterior covariance matrix of points of shape (m, d)."""

        def change(rows: int) -> Array:
            _, white, open_share = self._parts(x, rows)
            return self._solve.trend_variance * jnp.outer(open_share, open_share) - white @ white.T

        return self.variance * (self._correlation(x, x) + at_capacity(rows_in_use(self.mask), len(self.x), change))

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each point's residual (its output less the prediction from the others) and that prediction's variance."""
        return self._solve.leave_one_out(self.mask)

    def _mean_gradients(self) -> Array:
        """The gradient of the mean at each data point."""

        def gradients(rows: int) -> Array:
            def total(x: Array) -> Array:
                return jnp.sum(self._correlation(x, self.x[:rows]) @ self._solve.weights[:rows])

            return pad_rows(jax.grad(total)(self.x[:rows]), len(self.x))

        return at_capacity(rows_in_use(self.mask), len(self.x), gradients, growth=4)
