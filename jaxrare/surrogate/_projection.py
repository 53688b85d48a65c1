"""A few features of many inputs, found from the runs' gradients.

The gradients are split into an additive part, a polynomial in each input, and a part of low rank, whose directions
span an active subspace (Constantine, 2015). The features are the polynomials' sum, the position in that subspace,
and whatever lies outside it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare._core.numerics import epsilon, ratio
from jaxrare.surrogate._transform import ScaledInputs, unrotated

DIRECTIONS = 12
"""The features along which slopes are observed. With no more inputs than this, the features are the inputs."""

_SWEEPS = 10  # between the fit of the additive part and that of the low rank
_RUNS_PER_RANK = 4  # the additive part is fitted to what a low rank leaves, and needs most of the runs
_SHRINKAGE = 2.0  # a degree must explain this many times what chance would


def _polynomials(x: Array) -> list[Array]:
    """Hermite's of degrees 2 to 4, each over its degree. The subspace holds the linear terms."""
    return [(x**2 - 1) / 2, x * (x**2 - 3) / 3, (x**2 * (x**2 - 6) + 3) / 4]


def _their_slopes(x: Array) -> Array:
    return jnp.stack([x, x**2 - 1, x * (x**2 - 3)])


class Projection(NamedTuple):
    kind: Array
    """The coordinates that are projected."""
    coefficients: Array
    """(degrees, inputs)."""
    basis: Array
    """(inputs, DIRECTIONS - 1). Its columns are orthonormal, or zero."""
    scales: Array
    """Of the first `DIRECTIONS` features, so that their length scales come out alike. 0 for one that is not used."""
    weights: Array
    """Of each input outside the subspace."""

    def features(self, inputs: ScaledInputs, u: Array) -> Array:
        return self.of_points(unrotated(self.kind, inputs, u))

    def of_points(self, x: Array) -> Array:
        additive = sum(term * row for term, row in zip(_polynomials(x), self.coefficients, strict=True)).sum(axis=1)  # type: ignore[union-attr]
        along = x @ self.basis
        return jnp.hstack(
            [self.scales * jnp.column_stack([additive, along]), self.weights * (x - along @ self.basis.T)]
        )

    def slopes(self, x: Array, gradients: Array) -> Array:
        """Along the first features. NaN along one that is not used."""
        additive = jnp.sum(_their_slopes(x) * self.coefficients[:, None], axis=0)
        outside = additive - additive @ self.basis @ self.basis.T
        by_additive = ratio(jnp.sum(gradients * outside, axis=1), jnp.sum(outside**2, axis=1))
        slopes = jnp.column_stack([by_additive, (gradients - by_additive[:, None] * additive) @ self.basis])
        return slopes / jnp.where(self.scales > 0, self.scales, jnp.nan)


def projection_of(kind: Array, x: Array, gradients: Array, known: Array) -> tuple[Projection, Array]:
    """The projection, and a loss that is lower if a few directions explain more of the gradients."""
    gradients = jnp.where(known[:, None], gradients, 0)
    lengths, count = jnp.linalg.norm(gradients, axis=1), known.sum()
    units, terms = ratio(gradients, lengths[:, None]), _their_slopes(x) * known[:, None]
    rank = jnp.clip(count // _RUNS_PER_RANK, 1, DIRECTIONS - 1)
    is_leading, floor = jnp.arange(len(x)) < rank, 1e4 * epsilon()

    def split(is_inside: Array) -> tuple[Array, Array, Array]:
        """The sum of polynomials is added to the output, or it is inside the function of the subspace."""

        def sweep(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            left = _spectrum(state[1])[1] * is_leading
            factors = jnp.where(is_inside, left[:, 0], ratio(known, lengths) * lengths.max())
            scaled = factors[:, None] * terms
            coefficients = _regress(scaled - left @ (left.T @ scaled), units - left @ (left.T @ units), count - rank)
            return coefficients, units - jnp.sum(scaled * coefficients[:, None], axis=0)

        coefficients, rest = lax.fori_loop(0, _SWEEPS, sweep, (0 * terms[:, 0], units))
        freedom = jnp.maximum(count - 1 - jnp.arange(len(x)) - jnp.any(coefficients != 0, axis=1).sum(), 1)
        beyond = jnp.cumsum(jnp.append(_spectrum(rest)[0][1:], 0)[::-1])[::-1]
        return coefficients, rest, jnp.mean(jnp.log(beyond / freedom + floor), where=is_leading)

    splits = lax.map(split, np.array([False, True]))
    coefficients, rest, loss = jax.tree.map(lambda leaf: leaf[jnp.argmin(splits[-1])], splits)
    squares, left = _spectrum(rest)
    shares = jnp.append(jnp.sum((units - rest) ** 2), squares[: DIRECTIONS - 1]) / jnp.maximum(count, 1)
    is_used = shares > floor
    basis = rest.T @ left[:, : DIRECTIONS - 1] * jnp.where(is_used[1:], lax.rsqrt(squares[: DIRECTIONS - 1]), 0)
    size = jnp.sqrt(jnp.sum(jnp.sum(terms * coefficients[:, None], axis=0) ** 2) / jnp.maximum(count, 1))
    left *= is_leading
    outside = jnp.sum((rest - left @ (left.T @ rest)) ** 2, axis=0) / jnp.maximum(count, 1) + floor / x.shape[1]
    scales, weights = jnp.where(is_used, shares, 0) ** 0.25, jnp.sqrt(outside) / outside.sum() ** 0.25
    return Projection(kind, ratio(coefficients, size), basis, scales, weights), loss


def _spectrum(rows: Array) -> tuple[Array, Array]:
    """The squared singular values, largest first, and the left singular vectors."""
    squares, vectors = jnp.linalg.eigh(rows @ rows.T)
    return jnp.maximum(squares[::-1], 0), vectors[:, ::-1]


def _regress(terms: Array, y: Array, freedom: Array) -> Array:
    """Each column of y on its own terms (degrees, n, d), by Gram-Schmidt. A degree that explains little is dropped."""
    axes: list[tuple[Array, Array]] = []
    for term, mix in zip(terms, np.eye(len(terms))[:, :, None], strict=True):
        for axis, its_mix in axes:
            overlap = jnp.sum(axis * term, axis=0)
            term, mix = term - overlap * axis, mix - overlap * its_mix
        length = jnp.linalg.norm(term, axis=0) + epsilon()
        axes.append((term / length, mix / length))
    found = jnp.stack([jnp.sum(axis * y, axis=0) for axis, _ in axes])
    explained, spare = jnp.sum(found**2, axis=1), freedom - len(terms)
    by_chance = (jnp.sum(y**2) - explained.sum()) / jnp.maximum(spare, 1) + 1e4 * epsilon()
    kept = jnp.where(spare > 1, jnp.clip(1 - _SHRINKAGE * by_chance / (explained + epsilon()), 0, 1), 0)
    return sum(share * row * mix for share, row, (_, mix) in zip(kept, found, axes, strict=True))  # type: ignore[return-value]
