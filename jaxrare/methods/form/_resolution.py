"""How finely a black box's output resolves standard space, measured from runs on a short line.

Printed digits, a solver's tolerance and rounded inputs all scatter the outputs about a smooth curve, whatever
arithmetic follows them. The resolution is that scatter over the slope (after Moré and Wild, 2011).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare._core.numerics import as_float

# Uneven, because the rounding errors of evenly spaced runs can lie on a line themselves.
_POSITIONS = np.sqrt([0.0007, 0.019, 0.071, 0.19, 0.29, 0.53, 0.67, 1])
_BASIS = np.vander(_POSITIONS, 3)
_ONTO_PARABOLA = _BASIS @ np.linalg.pinv(_BASIS)

RUNS = len(_POSITIONS)
_SHORTEST, _LONGEST = 0.004, 0.9  # in standard space. Along a longer line the output is no parabola
_STEPS = 100  # of the expected resolution that a line spans, so that its rise stands out from the scatter
_UNCLEAR, _WIDENING = 1 / 15, 16  # with more scatter than this share of the rise, the line is made so much longer
COARSEST = 0.1  # in standard space. Differences cannot find a design point in a coarser output


class Line(NamedTuple):
    start: Array
    direction: Array
    length: Array

    @classmethod
    def of(cls, start: Array, direction: Array, expected: Array) -> "Line":
        """Long enough for the ``expected`` resolution."""
        return cls(start, direction, jnp.clip(_STEPS * expected, _SHORTEST, _LONGEST))

    @property
    def points(self) -> Array:
        return self.start + self.length * jnp.outer(as_float(_POSITIONS), self.direction)

    def longer(self) -> "Line":
        return self._replace(length=jnp.minimum(_WIDENING * self.length, _LONGEST))

    def read(self, y: Array) -> tuple[Array, Array]:
        """The resolution, NaN if the outputs are flat or failed, and whether a longer line is needed to tell it."""
        rise = y[:RUNS] - y[0]
        rise /= jnp.abs(rise).max()
        smooth = as_float(_ONTO_PARABOLA) @ rise
        scatter = jnp.linalg.norm(rise - smooth) / (RUNS - _BASIS.shape[1]) ** 0.5 / jnp.ptp(smooth)
        unclear = (jnp.sum(jnp.diff(y[:RUNS]) == 0) > 1) | (scatter > _UNCLEAR)
        return jnp.minimum(scatter * self.length, COARSEST), unclear & (self.length < _LONGEST)
