"""Correlation functions of points already divided by their length scales."""

from math import comb, factorial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tinygp import kernels

from jaxrare._numerics import as_float, squared_distances

_BLEND_ORDERS = 0, 1, 2, 8
"""The blend mixes Matern kernels of smoothness p + 1/2 for these p."""


def _matern_polynomial(order: int) -> np.ndarray:
    """The coefficients of P, lowest first, in the Matern kernel P(r) exp(-r)."""
    terms = [comb(order, k) / comb(2 * order, k) * 2**k / factorial(k) for k in range(order + 1)]
    return np.array(terms + [0.0] * (_BLEND_ORDERS[-1] - order))


def _matern(a: Array, b: Array, coefficients: Any) -> Array:
    squared = squared_distances(5**0.5 * a, 5**0.5 * b)
    r = jnp.sqrt(jnp.where(squared > 1e-30, squared, 1e-30))  # a finite gradient at zero distance
    r = jnp.minimum(r, 80.0)
    polynomial = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        polynomial = polynomial * r + coefficient
    return polynomial * jnp.exp(-r)


def correlation(kernel: Any, a: Array, b: Array, roughness: Array) -> Array:
    """The matrix k(a_i, b_j). ``roughness`` is the log weights of the blend's rough parts."""
    if isinstance(kernel, kernels.Kernel):
        return kernel(a, b)
    if kernel == "matern52":
        return _matern(a, b, [1.0, 1.0, 1 / 3])
    # All the parts share one exponential, so the blend costs little more than a single kernel.
    weights = jax.nn.softmax(jnp.append(roughness, 0.0))
    return _matern(a, b, list(weights @ as_float(np.array([_matern_polynomial(p) for p in _BLEND_ORDERS]))))


def prior_variance(kernel: Any, a: Array) -> Array:
    return kernel(a) if isinstance(kernel, kernels.Kernel) else jnp.ones(len(a))


def with_euclidean_distance(kernel: kernels.Kernel) -> kernels.Kernel:
    """tinygp's default L1 distance makes its Matern kernels indefinite beyond one dimension."""

    def is_l1(node: Any) -> bool:
        return isinstance(node, kernels.L1Distance)

    return jax.tree.map(lambda node: kernels.L2Distance() if is_l1(node) else node, kernel, is_leaf=is_l1)
