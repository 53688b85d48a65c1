"""Between a model's outputs and its surrogate's scale."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrare._core.compilation import compiled
from jaxrare._core.numerics import as_float
from jaxrare.surrogate._resolution import Resolution
from jaxrare.surrogate._warp import Warp

_NEAR = 0.01  # of the way from a sentinel to the other outputs, so that an extrapolated output is not taken for it
_LARGEST = 1e12  # a sentinel on the surrogate's scale


class Scale(NamedTuple):
    """The warp, and what the runs have shown of the outputs' kind."""

    warp: Warp
    resolution: Resolution
    sentinel: Array
    """NaN if there is none."""
    is_flag: Array

    @classmethod
    def plain(cls, warp: Warp) -> "Scale":
        return cls(warp, Resolution.exact(), as_float(jnp.nan), jnp.array(False))

    @classmethod
    def identity(cls) -> "Scale":
        return cls.plain(Warp(as_float(0), as_float(1), as_float(1), None))

    def forward(self, y: Array) -> Array:
        return jnp.where(jnp.isfinite(y), jnp.clip(self.warp.forward(y), -_LARGEST, _LARGEST), y)

    @compiled
    def level(self, threshold: Array) -> Array:
        """The surrogate is below this just where the model returns less than the threshold."""
        (low, high), atom = self._between(), self.forward(self.sentinel)
        level = self.warp.forward(self.resolution.edge(threshold))
        level = jnp.where(self.is_flag & (threshold <= self.warp.anchor), low, level)
        beyond = jnp.where(low > -jnp.inf, threshold <= self.sentinel, threshold > self.sentinel)
        return jnp.where(beyond, 2 * atom - jnp.clip(atom, low, high), jnp.clip(level, low, high))

    def clear_of_sentinel(self, quantile: Array) -> Array:
        """A quantile that is the sentinel moves off it, so that the runs settle how likely the sentinel is."""
        low, high = self._between()
        return jnp.where(jnp.isfinite(quantile), jnp.clip(quantile, low, high), quantile)

    def inverse(self, z: Array) -> Array:
        low, high = self._between()
        rounding = 1e-6 * jnp.abs(z)  # a mean of such quantiles is not quite one of them
        is_sentinel = jnp.isfinite(z) & ((z - rounding <= low) | (z + rounding >= high))
        return jnp.where(is_sentinel, self.sentinel, self.warp.inverse(z))

    def _between(self) -> tuple[Array, Array]:
        """Bounds that lie between a sentinel and the other outputs, and are infinite on a side that has none."""
        atom, others = self.forward(self.sentinel), self.warp.forward(self.warp.anchor)
        near = atom + (others - atom) * jnp.where(self.is_flag, 0.5, _NEAR)
        return jnp.where(atom < others, near, -jnp.inf), jnp.where(atom > others, near, jnp.inf)
