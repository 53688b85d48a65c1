"""Where the model runs, learnt from the runs that failed and those that did not."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxrare._numerics import at_capacity, pad_rows
from jaxrare.surrogate._correlation import correlation
from jaxrare.surrogate._likelihood import base_nugget

_LENGTH_SCALE = 15.0  # long, so that a plane is the simplest boundary


def _kernel(a: Array, b: Array) -> Array:
    return correlation("matern52", a / _LENGTH_SCALE, b / _LENGTH_SCALE)


class Classifier(NamedTuple):
    """A maximum-margin classifier in standard space.

    The score is at least 1 at runs that worked and at most -1 at runs that failed. Between
    the two it is in doubt.
    """

    u: Array
    weights: Array
    size: Array
    any_failed: Array

    @classmethod
    def fit(cls, u: Array, y: Array, size: Array) -> "Classifier":
        used = jnp.arange(len(u)) < size
        labels = jnp.where(jnp.isfinite(y), 1.0, -1.0).astype(u.dtype)
        any_failed = jnp.any(used & (labels < 0))

        def weights(rows: int) -> Array:
            matrix, label, identity = _kernel(u[:rows], u[:rows]), labels[:rows], jnp.eye(rows)

            def pivot(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
                """Interpolate the support points, drop those that pull the wrong way, add those left out."""
                support, _, _, count = state
                system = jnp.where(support[:, None] & support, matrix + 10 * base_nugget() * identity, identity)
                solution = cho_solve((jnp.linalg.cholesky(system), True), jnp.where(support, label, 0))
                keep = (label * solution > 0) | (count > 20)  # after that it only adds, so it cannot cycle
                new = used[:rows] & jnp.where(support, keep, label * (matrix @ solution) < 0.999)
                return new, solution, jnp.any(new != support), count + 1

            start = used[:rows], jnp.zeros_like(label), any_failed, jnp.int32(0)
            return pad_rows(lax.while_loop(lambda state: state[2], pivot, start)[1], len(u))

        fitted = lax.cond(any_failed, lambda: at_capacity(size, len(u), weights, growth=4), lambda: 0 * labels)
        return cls(u, fitted, size, any_failed)

    def score(self, u: Array) -> Array:
        def add_block(block: Array, total: Array) -> Array:
            rows = 32 * block + jnp.arange(32)
            weights = self.weights.at[rows].get(mode="fill", fill_value=0)
            return total + _kernel(u, self.u.at[rows].get(mode="clip")) @ weights

        blocks = jnp.where(self.any_failed, (self.size + 31) // 32, 0)
        return lax.fori_loop(0, blocks, add_block, jnp.where(self.any_failed, 0, jnp.full(len(u), jnp.inf, u.dtype)))
