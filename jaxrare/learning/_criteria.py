"""How much a point would teach about the limit state."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike


def u_function(mean: Array, sd: Array, threshold: ArrayLike) -> Array:
    """U = |mean - threshold| / sd (Echard, Gayton and Lemaire, 2011). Infinite where sd is 0.

    >>> u_function(jnp.array([1.0, 5.0]), jnp.array([2.0, 0.0]), 2.0).tolist()
    [0.5, inf]
    """
    distance = jnp.abs(mean - threshold) / sd
    return jnp.where(jnp.isnan(distance), jnp.inf, distance)


def misclassification(mean: Array, sd: Array, threshold: ArrayLike) -> Array:
    """Phi(-U): the chance that the model is on the other side of the threshold from the mean."""
    return ndtr(-u_function(mean, sd, threshold))
