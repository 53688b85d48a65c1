"""An importance density fitted to points of the event."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare._core.compilation import compiled_with
from jaxrare._core.numerics import ratio, tiny, total
from jaxrare.sampling._densities import Mixture
from jaxrare.sampling._kmeans import weighted_kmeans


@compiled_with(static=("components", "iterations"))
def fit_mixture(key: Array, points: Array, weights: Array, *, components: int = 8, iterations: int = 6) -> Mixture:
    """A Gaussian mixture for importance sampling, fitted to weighted points (n, d) by EM.

    Each fitted component gets a wider twin, and two centred components are added. They bound the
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
    start = (
        jnp.ones(components),
        centroids,
        jnp.broadcast_to(identity / 2, (components, dimension, dimension)),
    )
    shares, means, covariances = lax.fori_loop(0, iterations, lambda _, fit: moments(Mixture.of(*fit)), start)
    wide = jnp.maximum(1.5 * weights @ jnp.mean(points**2, axis=1), 2.0)
    return Mixture.of(
        jnp.concatenate([0.66 * shares, 0.2 * shares + 0.06 / components, jnp.array([0.02, 0.06])]),
        jnp.concatenate([means, means, jnp.zeros((2, dimension))]),
        jnp.concatenate(
            [1.1 * covariances, 1.2 * covariances + 0.5 * identity, jnp.stack([identity, wide * identity])]
        ),
    )
