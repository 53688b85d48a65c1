"""The resolution of outputs that were rounded, to a step or to so many digits."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare._core.numerics import as_float, epsilon, tiny

_DIGITS = np.arange(1.0, 10.0)  # with more, rounding is too slight to matter
_BY_CHANCE = 1e-9  # a grid is believed if unrounded outputs would lie on it this seldom


class Resolution(NamedTuple):
    """Outputs lie a whole number of steps from the origin, or have so many significant digits. 0 for neither."""

    origin: Array
    step: Array
    digits: Array

    @classmethod
    def exact(cls) -> "Resolution":
        return cls(as_float(0), as_float(0), as_float(0))

    @classmethod
    def of(cls, y: Array, mask: Array) -> "Resolution":
        size = jnp.max(jnp.abs(y), where=mask, initial=0)
        origin = y[jnp.argmin(jnp.where(mask, jnp.abs(y), jnp.inf))]
        gaps = y[:, None] - y
        below = mask[:, None] & mask & (gaps > 100 * epsilon() * size)
        least_gap = jnp.min(gaps, where=below, initial=jnp.inf)
        repeats = jnp.tril(mask & ~below & ~below.T, -1).any(axis=1)
        distinct = jnp.sum(mask & ~repeats)

        steps = jnp.append(least_gap, _decade(least_gap * (1 + 1e-6)) / 10.0 ** np.arange(7))
        counts = jnp.vstack([(y - origin) / steps[:, None], y / _unit(y, as_float(_DIGITS)[:, None])])
        # The least gap carries its own rounding error into every multiple of it.
        errors = jnp.concatenate([(size / steps) ** np.where(np.arange(8) == 0, 2, 1), as_float(10**_DIGITS)])
        slack = jnp.maximum(8 * epsilon() * errors, 1e-7)
        whole = jnp.all((jnp.abs(counts - jnp.round(counts)) < slack[:, None]) | ~mask, axis=1)
        fits = whole & (distinct > 2) & ((distinct - 2) * jnp.log(2 * slack) < np.log(_BY_CHANCE))
        on_step, on_digits = jnp.split(fits, [len(steps)])
        step = jnp.max(steps, where=on_step, initial=0)
        return cls(origin, step, jnp.where(on_digits.any(), as_float(_DIGITS)[jnp.argmax(on_digits)], 0))

    def at(self, y: Array) -> Array:
        """The step between the outputs just below y."""
        just_below = y - 100 * epsilon() * jnp.abs(y)
        return jnp.maximum(self.step, jnp.where((self.digits > 0) & (y != 0), _unit(just_below, self.digits), 0))

    def near(self, y: Array, spread: Array) -> Array:
        """`at`, for the user. Significant digits have no step at 0, though all outputs fit the finest one's grid."""
        is_zero = jnp.abs(y) < 0.75 * self.step + 1e3 * epsilon() * spread  # as `edge` and rounding leave it
        finest = jnp.maximum(1.01 * _unit(self.origin, self.digits) * (self.origin != 0), 1e-6 * spread)
        return jnp.where(is_zero & (self.digits > 0) & (self.step <= finest), 0, self.at(y))

    def edge(self, threshold: Array) -> Array:
        """The value below which an unrounded output comes out as less than the threshold. A tie is not less."""
        step = self.at(threshold)
        origin = jnp.where(step > self.step, 0, self.origin)
        steps = (threshold - origin) / jnp.where(step > 0, step, 1)
        slack = 1e-6 + 8 * epsilon() * jnp.abs(steps)
        return jnp.where(step > 0, origin + step * (jnp.ceil(steps - slack) - 0.5), threshold)


def _decade(y: Array) -> Array:
    return 10 ** jnp.floor(jnp.log10(jnp.maximum(jnp.abs(y), tiny())))


def _unit(y: Array, digits: Array) -> Array:
    """That of the last significant digit."""
    return jnp.where(y == 0, 1, _decade(y) * 10 ** (1 - digits))


def is_round(value: Array) -> Array:
    """Whether a number looks typed: it has two digits at most, or is all nines."""
    counts = value / _unit(value, as_float(2))
    nines = (jnp.abs(value) + 1) / _decade(value) / 10
    return (jnp.abs(counts - jnp.round(counts)) < 1e3 * epsilon()) | (jnp.abs(nines - 1) < 10 * epsilon())
