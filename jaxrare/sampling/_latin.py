"""Space-filling designs."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare._core.compilation import compiled_with
from jaxrare._core.numerics import squared_distances
from jaxrare._core.shapes import Key, Points


@compiled_with(static=("size", "dimension", "tries"))
def latin_hypercube(key: Key, size: int, dimension: int, *, tries: int = 100) -> Points:
    """A maximin Latin hypercube in the unit cube, shape (size, dimension).

    Of ``tries`` random hypercubes, the one whose closest pair is farthest apart.

    >>> jnp.sort(jnp.floor(4 * latin_hypercube(jax.random.key(0), 4, 2)), axis=0)[:, 1].tolist()
    [0.0, 1.0, 2.0, 3.0]
    """

    def draw(noise: Array) -> tuple[Array, Array]:
        points = (jnp.argsort(noise[0], axis=0) + noise[1]) / size
        return points, jnp.where(jnp.eye(size, dtype=bool), jnp.inf, squared_distances(points, points)).min()

    designs, gaps = lax.map(draw, jax.random.uniform(key, (tries, 2, size, dimension)))
    return designs[jnp.argmax(gaps)]
