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


def blend_polynomial(roughness: Array) -> Array:
    """The blend's polynomial, from the log weights of its rough parts. Empty for any other kernel.

    All the parts share one exponential, so the blend costs little more than a single kernel.
    """
    if not roughness.size:
        return roughness
    table = as_float(np.array([_matern_polynomial(order) for order in _BLEND_ORDERS]))
    return jax.nn.softmax(jnp.append(roughness, 0.0)) @ table


def log_gaps(a: Array, b: Array) -> list[Array]:
    """log |a_i - b_j|, one matrix an axis."""
    return [jnp.log(jnp.maximum(jnp.abs(a[:, axis, None] - b[:, axis]), 1e-15)) for axis in range(a.shape[1])]


def correlation(kernel: Any, a: Array, b: Array, shape: Any = None) -> Array:
    """The matrix k(a_i, b_j). ``shape`` is the blend's polynomial, or the exponents of the power-exponential."""
    if isinstance(kernel, kernels.Kernel):
        return kernel(a, b)
    if kernel == "power-exponential":
        return jnp.exp(-sum(jnp.exp(power * gap) for gap, power in zip(log_gaps(a, b), shape, strict=True)))
    coefficients = [1.0, 1.0, 1 / 3] if kernel == "matern52" else list(shape)
    r = jnp.sqrt(5 * jnp.clip(squared_distances(a, b), 1e-31, 1e3))  # a finite gradient at 0, and no overflow
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * r + coefficient
    return total * jnp.exp(-r)


def prior_variance(kernel: Any, a: Array) -> Array:
    return kernel(a) if isinstance(kernel, kernels.Kernel) else jnp.ones(len(a))


def with_euclidean_distance(kernel: kernels.Kernel) -> kernels.Kernel:
    """tinygp's default L1 distance makes its Matern kernels indefinite beyond one dimension."""

    def is_l1(node: Any) -> bool:
        return isinstance(node, kernels.L1Distance)

    return jax.tree.map(lambda node: kernels.L2Distance() if is_l1(node) else node, kernel, is_leaf=is_l1)
