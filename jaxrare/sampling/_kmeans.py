"""Weighted K-means."""

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare._core.compilation import compiled_with
from jaxrare._core.numerics import draw_index, squared_distances, total
from jaxrare._core.shapes import Count, Key, Points, Values


@compiled_with(static="clusters")
def weighted_kmeans(
    key: Key,
    points: Points,
    weights: Values,
    clusters: int,
    *,
    active: Count | None = None,
    max_iterations: int = 100,
    tolerance: float = 1e-4,
) -> Array:
    """Weighted centroids, shape (clusters, d): eAK-MCS's Algorithm 2, started as in k-means++.

    Args:
        points: (n, d).
        weights: (n,), not negative. A point of weight 0 plays no part.
        active: use only this many clusters, which may be traced. The other rows are then meaningless.
        tolerance: stop once the centroids move by less than this in all.

    >>> points = jnp.array([[0.0], [1.0], [10.0]])
    >>> sorted(weighted_kmeans(jax.random.key(0), points, jnp.array([3.0, 1.0, 1.0]), 2)[:, 0].tolist())
    [0.25, 10.0]
    """
    chex.assert_shape([points, weights], [(len(weights), None), (len(points),)])
    in_use = jnp.arange(clusters) < (clusters if active is None else active)

    def seed(nearest: Array, uniform: Array) -> tuple[Array, Array]:
        odds = weights * jnp.where(jnp.isinf(nearest), 1, nearest)
        centroid = points[draw_index(uniform, jnp.where(total(odds) > 0, odds, weights))]
        return jnp.minimum(nearest, jnp.sum((points - centroid) ** 2, axis=1)), centroid

    def update(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centroids, _, count = state
        owner = jnp.argmin(jnp.where(in_use, squared_distances(points, centroids), jnp.inf), axis=1)
        shares = jnp.where(owner == jnp.arange(clusters)[:, None], weights, 0)
        mass = shares.sum(axis=1, keepdims=True)
        moved = jnp.where(mass > 0, shares @ points / mass, centroids)
        return moved, jnp.linalg.norm(moved - centroids, axis=1).sum(), count + 1

    far = jnp.full(len(points), jnp.inf, points.dtype)
    _, centroids = lax.scan(seed, far, jax.random.uniform(key, (clusters,)))
    state = centroids, far[0], jnp.int32(0)
    return lax.while_loop(lambda state: (state[1] > tolerance) & (state[2] < max_iterations), update, state)[0]
