"""Quantiles of a weighted sample."""

from functools import partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import expit, logit
from jax.typing import ArrayLike

from jaxrare._core.no_derivative import refusing_derivative
from jaxrare._core.numerics import as_float, epsilon, ratio
from jaxrare._core.shapes import Scalar, Values

_WINDOW = 0.5  # a derivative is estimated from a band that reaches this far in log odds on either side
_BAND = 200  # a small sample's band is widened to hold about so many values
_LARGE = 2**18  # a larger sample takes 16 bits a pass: half the passes then outweigh the longer histograms


@partial(jax.jit, static_argnames="interpolate")
def quantile(values: Values, log_weights: Values, alpha: ArrayLike, *, interpolate: bool = True) -> Scalar:
    """The lower alpha-quantile of an importance sample: QeAK-MCS's Eq. 26.

    With the values sorted and c the running sum of weight / n, it interpolates between the two
    values for which c_k <= alpha < c_(k+1). Beyond the sample's mass it is the extreme value.
    The pair is found by histograms, because XLA's sort is a hundred times slower on a CPU.

    Its derivative estimates that of the true quantile, from the values around it.

    Args:
        values: (n,). Infinities are fine; a NaN makes the quantile NaN.
        log_weights: (n,) log likelihood ratios.
        interpolate: if False, the upper of the two values.

    >>> float(quantile(jnp.array([4.0, 1.0, 3.0, 2.0]), jnp.zeros(4), 0.625))
    2.5
    """
    chex.assert_equal_shape([values, log_weights])
    return _quantile(interpolate, as_float(values), jnp.exp(as_float(log_weights)) / len(values), as_float(alpha))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _quantile(interpolate: bool, values: Values, weights: Values, alpha: Scalar) -> Scalar:
    upper, mass_below = _first_value_past(values, weights, alpha)
    result = upper
    if interpolate:
        lower = jnp.where(values < upper, values, -jnp.inf).max()
        step = weights[jnp.where(values == upper, jnp.arange(len(values), dtype=jnp.int32), len(values)).min()]
        # The paper's guard is an absolute 1e-14, which ordinary weights fall under at alpha = 1e-9.
        usable = jnp.isfinite(upper - lower) & (step > 50 * epsilon() * alpha)
        result = jnp.where(usable, lower + (upper - lower) * jnp.clip((alpha - mass_below) / step, 0, 1), upper)
    return jnp.where(jnp.isnan(values).any() | jnp.isnan(alpha), jnp.nan, result)


@partial(_quantile.defjvp, symbolic_zeros=True)
def _(interpolate: bool, primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """dq = E[d(value) | value = q] + (d(alpha) - d(mass below q)) / density. Autodiff would see only two values."""
    values, weights, alpha = refusing_derivative("a quantile has first derivatives only", primals)
    of_values, of_weights, of_alpha = (None if isinstance(part, SymbolicZero) else part for part in tangents)
    found = _quantile(interpolate, values, weights, alpha)
    hits = jnp.minimum(jnp.sum((values <= found) & (weights > 0)), jnp.sum((values >= found) & (weights > 0)))
    widths = jnp.stack([_WINDOW, jnp.maximum(_WINDOW, jnp.arcsinh(as_float(_BAND / 2 / hits)))])
    levels = expit(logit(alpha) + jnp.outer(widths, jnp.array([-1, 1]))).ravel()
    below, above, low, high = lax.map(partial(_quantile, True, values, weights), levels)
    sparsity = (above - below) / (2 * _WINDOW * alpha * (1 - alpha))
    change = jnp.zeros_like(found) if of_alpha is None else sparsity * of_alpha
    if of_weights is not None:
        change -= sparsity * jnp.sum(jnp.where(values < found, of_weights, 0))
    if of_values is not None:  # a straight line through the band's slopes, taken at the quantile
        is_near = (low <= values) & (values <= high) & jnp.isfinite(values)
        shares, offsets = jax.nn.softmax(jnp.log(weights), where=is_near), jnp.where(is_near, values - found, 0)
        offsets = ratio(offsets, jnp.abs(offsets).max())
        mean = shares @ offsets
        shares *= 1 - ratio(mean * (offsets - mean), shares @ (offsets - mean) ** 2 + epsilon())
        change += shares @ jnp.where(is_near, of_values, 0)
    return found, change * jnp.where(jnp.isfinite(found), 1, jnp.nan)


def _first_value_past(values: Values, weights: Values, alpha: Scalar) -> tuple[Array, Array]:
    """The least value at which the running weight exceeds alpha, and the weight of all smaller values.

    A radix selection: a histogram of the floats' leading digits picks a bin, then one of the next
    digits within that bin, and so on. It is exact whatever the ties or the range.
    """
    width = 8 * values.dtype.itemsize
    unsigned = jnp.uint64 if width == 64 else jnp.uint32
    digits = 16 if len(values) > _LARGE else 8
    top = jnp.array(1 << (width - 1), unsigned)
    bits = lax.bitcast_convert_type(jnp.where(values == 0, 0, values), unsigned)
    keys = jnp.where(bits >= top, ~bits, bits | top)  # integers in the floats' order

    def narrow(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        prefix, below = state
        shift = (width - digits * (index + 1)).astype(unsigned)
        bins = jnp.minimum((keys >> shift) - (prefix << digits), 2**digits).astype(jnp.int32)
        masses = jnp.zeros(2**digits, weights.dtype).at[bins].add(weights, mode="drop")
        running = below + jnp.cumsum(masses)
        last = 2**digits - 1 - jnp.argmax(masses[::-1] > 0)
        past = (running > alpha) & (masses > 0)
        chosen = jnp.where(past.any(), jnp.argmax(past), last)
        return (prefix << digits) | chosen.astype(unsigned), jnp.where(chosen > 0, running[chosen - 1], below)

    key, below = lax.fori_loop(0, width // digits, narrow, (jnp.zeros((), unsigned), jnp.zeros((), weights.dtype)))
    return lax.bitcast_convert_type(jnp.where(key >= top, key ^ top, ~key), values.dtype), below
