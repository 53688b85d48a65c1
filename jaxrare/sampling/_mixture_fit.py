"""Importance densities fitted to points of the event: a mixture, and for many inputs a mixture in a few directions."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare._core.compilation import compiled, compiled_with
from jaxrare._core.numerics import epsilon, ratio, tiny, total
from jaxrare._core.shapes import Key, Points, Scalar, Values
from jaxrare.sampling._densities import Density, Isotropic, Mixture
from jaxrare.sampling._kmeans import weighted_kmeans

_DIRECTIONS = 6  # of the subspace: few enough to fit a full covariance to each component
_FITTED, _WIDER, _EVEN = 0.66, 0.2, 0.06  # shares: the fit, its wider copies in proportion, and those copies evenly
_STANDARD, _WIDE = 0.02, 0.06  # shares of the two centred components. The first bounds every weight by 50


@compiled_with(static=("components", "iterations"))
def fit_mixture(key: Key, points: Points, weights: Values, *, components: int = 8, iterations: int = 6) -> Mixture:
    """A Gaussian mixture for importance sampling, fitted to weighted points (n, d) by EM.

    Each fitted component gets a wider copy, and two centred components are added. They bound the
    weights where the fit is too narrow, and they find regions that the points missed.
    """
    dimension = points.shape[1]
    identity = jnp.eye(dimension)
    weights = jnp.where((mass := total(weights)) > 0, ratio(weights, mass), 1 / len(weights))
    # Resampled and chained points repeat, so they count for fewer than they are.
    effective_size = 0.5 / total(weights**2)

    def moments(mixture: Mixture) -> tuple[Array, Array, Array]:
        membership = jax.nn.softmax(mixture._log_components(points), axis=1).T * weights
        shares = total(membership.T) + tiny()
        means = membership @ points / shares[:, None]
        offsets = points - means[:, None]
        scatter = jnp.einsum("kni,knj->kij", offsets * membership[:, :, None], offsets)
        # A prior worth a few points keeps small components round.
        prior = (dimension + 1) / effective_size
        return shares, means, (scatter + prior * identity) / (shares[:, None, None] + prior)

    centroids = weighted_kmeans(key, points, weights, components, max_iterations=3)
    start = jnp.ones(components), centroids, jnp.broadcast_to(identity / 2, (components, dimension, dimension))
    shares, means, covariances = lax.fori_loop(0, iterations, lambda _, fit: moments(Mixture.of(*fit)), start)
    # Every covariance is widened, since a density that is too narrow costs far more than one that is too wide.
    wide = jnp.maximum(1.5 * weights @ jnp.mean(points**2, axis=1), 2.0)
    return Mixture.of(
        jnp.concatenate([_FITTED * shares, _WIDER * shares + _EVEN / components, jnp.array([_STANDARD, _WIDE])]),
        jnp.concatenate([means, means, jnp.zeros((2, dimension))]),
        jnp.concatenate(
            [1.1 * covariances, 1.2 * covariances + 0.5 * identity, jnp.stack([identity, wide * identity])]
        ),
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InSubspace(Density):
    """A mixture along the orthonormal columns of ``basis``, and N(0, scale^2 I) across them."""

    basis: Array
    mixture: Mixture
    scale: Scalar

    def points(self, key: Key, indices: Array) -> Points:
        along_key, across_key = jax.random.split(key)
        across = Isotropic(len(self.basis), self.scale).points(across_key, indices)
        return across + (self.mixture.points(along_key, indices) - across @ self.basis) @ self.basis.T

    def log_density(self, u: Points) -> Values:
        along, (dimension, directions) = u @ self.basis, self.basis.shape
        across = Isotropic(dimension, self.scale).log_density(u) - Isotropic(directions, self.scale).log_density(along)
        return self.mixture.log_density(along) + across


@compiled
def fit_in_subspace(key: Key, points: Points, weights: Values, gradients: Points) -> InSubspace:
    """The subspace is that of the output's ``gradients`` in the event (Uribe et al., 2021)."""
    units = jnp.nan_to_num(gradients / jnp.linalg.norm(gradients, axis=1, keepdims=True))
    vectors = jnp.linalg.eigh(units @ units.T)[1][:, : -_DIRECTIONS - 1 : -1]
    # If the gradients span fewer directions, any others will do.
    filler = epsilon() ** 0.5 * jax.random.normal(key, (points.shape[1], _DIRECTIONS))
    basis = jnp.linalg.qr(units.T @ vectors + filler)[0]
    along = points @ basis
    across = ratio(weights @ (jnp.sum(points**2, axis=1) - jnp.sum(along**2, axis=1)), weights.sum())
    return InSubspace(basis, fit_mixture(key, along, weights), jnp.sqrt(across / (len(basis) - _DIRECTIONS)))
