"""How much a point would teach about the limit state."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jax.typing import ArrayLike

_FARTHEST = 40  # in U. Phi and phi have underflowed there, and an infinite U would give NaN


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


def contour_improvement(mean: Array, sd: Array, threshold: ArrayLike, sigmas: float = 1.96) -> Array:
    """The mean of max(0, (sigmas * sd)^2 - (y - threshold)^2): Ranjan's criterion, Chen and Welch's Eq. 13."""
    distance = jnp.minimum(u_function(mean, sd, threshold), _FARTHEST)
    low, high = -distance - sigmas, -distance + sigmas  # mirrored to the side where Phi is precise
    band, at_low, at_high = ndtr(high) - ndtr(low), norm.pdf(low), norm.pdf(high)
    return sd**2 * (
        (sigmas**2 - distance**2 - 1) * band + (high + 2 * distance) * at_high - (low + 2 * distance) * at_low
    )


def expected_feasibility(mean: Array, sd: Array, threshold: ArrayLike, sigmas: ArrayLike = 2.0) -> Array:
    """The mean of max(0, sigmas * sd - |y - threshold|) for y ~ N(mean, sd^2) (Bichon et al., 2008).

    With G(z) = z Phi(z) + phi(z), it is sd (G(sigmas - U) - 2 G(-U) + G(-sigmas - U)), in the shape of ``mean``.

    >>> round(float(expected_feasibility(jnp.array(0.0), jnp.array(1.0), 0.0)), 4)
    1.2191
    """

    def ramp(z: ArrayLike) -> Array:
        return ndtr(z) * z + norm.pdf(z)

    distance = jnp.minimum(u_function(mean, sd, threshold), _FARTHEST)  # the side on which Phi is precise
    return sd * (ramp(sigmas - distance) - 2 * ramp(-distance) + ramp(-distance - sigmas))
