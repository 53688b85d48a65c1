"""eAK-MCS's choice of a batch, and the filter that keeps a design's points apart."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxrare._core.numerics import first_least, squared_distances
from jaxrare.sampling._kmeans import weighted_kmeans

_CLUSTERED = 2**14  # points of the margin, which are plenty for a few centroids
_FARTHEST = 1e6  # in U, so that a weight is finite


def margin_centroids(
    key: Array, u_values: Array, fetch: Callable[[Array], Array], count: int, margin_sigmas: float, weigh: Any = None
) -> Array:
    """``count`` centroids of the margin set U < ``margin_sigmas``, weighted by misclassification.

    A margin set of fewer points is taken whole, and the rest are centroids of the entire
    population. ``fetch(indices)`` gives members of the population, and ``weigh(U, points)`` other log weights.
    """
    # A population is in no order, so the first margin point of each column is a fair sample of the margin.
    # A column with none gives its most doubtful point, which is what the fallback needs.
    columns = min(_CLUSTERED, len(u_values))
    table = jnp.pad(u_values, (0, -len(u_values) % columns), constant_values=jnp.inf).reshape(-1, columns)
    indices = first_least(table, floor=margin_sigmas) * columns + jnp.arange(columns)
    points, distance = fetch(indices), u_values[indices]
    in_margin = distance < margin_sigmas
    whole = jnp.where(in_margin.sum() < count, in_margin.sum(), 0)
    log_weights = (weigh or (lambda u, _: log_ndtr(-u)))(jnp.minimum(distance, _FARTHEST), points)
    weights = jnp.exp(log_weights - log_weights.max()) * (in_margin | (in_margin.sum() < count))
    centroids = weighted_kmeans(key, points, weights, count, active=count - whole)
    members = points[jnp.nonzero(in_margin, size=count)[0]]
    return jnp.where((jnp.arange(count) < count - whole)[:, None], centroids, members[::-1])


def least_u_and_centroids(
    key: Array, u_values: Array, fetch: Callable[[Array], Array], count: int, margin_sigmas: float, weigh: Any = None
) -> Array:
    """eAK-MCS's section 3.4.2: the point of least U, then ``count - 1`` centroids of the margin."""
    best = fetch(first_least(u_values)[None])
    if count == 1:
        return best
    return jnp.concatenate([best, margin_centroids(key, u_values, fetch, count - 1, margin_sigmas, weigh)])


def far_enough(points: Array, wanted: Array, design: Array, size: Array, distance: float) -> Array:
    """Which wanted points lie at least ``distance`` from the design's ``size`` rows and from those kept before."""
    near_design = (squared_distances(points, design) < distance**2) & (jnp.arange(len(design)) < size)
    near_earlier = jnp.tril(squared_distances(points, points) < distance**2, -1)
    kept = wanted & ~near_design.any(axis=1) & jnp.isfinite(points).all(axis=1)
    return lax.fori_loop(
        0, len(points), lambda i, kept: kept.at[i].set(kept[i] & ~jnp.any(near_earlier[i] & kept)), kept
    )


def best_new_point(loss: Array, fetch: Callable[[Array], Array], design: Array, size: Array, distance: float) -> Array:
    """The member of least loss that has not been run yet, shape (1, d)."""

    def is_old(loss: Array) -> Array:
        point = fetch(jnp.argmin(loss)[None])
        return ~far_enough(point, jnp.array([True]), design, size, distance)[0] & (loss.min() < jnp.inf)

    return fetch(jnp.argmin(lax.while_loop(is_old, lambda loss: loss.at[jnp.argmin(loss)].set(jnp.inf), loss))[None])
