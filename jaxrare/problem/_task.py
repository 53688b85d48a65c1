"""A question as a method sees it."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrare._core.compilation import compiled
from jaxrare._core.module import Module
from jaxrare._core.shapes import Mask, Values
from jaxrare.problem._system import System

_CONSTANT = 1e-6  # of its size: a margin that varies less is scaled by its size, since its spread is only rounding


class Task(Module):
    """A question, turned to the lower tail of ``sign`` times the output.

    Attributes:
        question: ``"quantile"`` or ``"probability"``.
        traceable: False if derivatives of the model must come from finite differences.
        inputs: the `jaxrare.inputs.InputMap`.
        level: alpha, or the threshold times the sign.
        failed_side: where a failed run belongs: -1 in the event, 1 outside it, 0 unknown.
        noise: for a stochastic model, the key data from which each run gets its own key or seed.
        system: for an event of several modes, their thresholds and logic. A method is then told the
            system's margin, and ``level`` is 0.
        gradients: whether each run of a kriging method brings its gradient.
        is_continuous, is_finite: whether the model's code shows that its output has no jump, and no NaN.
        reads: for a `Composite`, the inputs that its model reads.
        formula: if the question reads a formula of outputs that are to be learnt, once their names are known.
    """

    question: str = eqx.field(static=True)
    traceable: bool = eqx.field(static=True)
    inputs: Any
    level: Array
    sign: Array
    failed_side: Array
    noise: Array | None = None
    system: Any = None
    gradients: bool = eqx.field(static=True, default=False)
    is_continuous: bool = eqx.field(static=True, default=False)
    is_finite: bool = eqx.field(static=True, default=False)
    reads: Any = None
    formula: Any = None

    @property
    def is_quantile(self) -> bool:
        return self.question == "quantile"

    @property
    def dimension(self) -> int:
        return self.inputs.dimension

    @property
    def levels(self) -> Array:
        """``level``, or for a system each mode's threshold times its sign."""
        return self.level if self.system is None else self.system.levels

    def placed(self, values: Values, failed: Mask) -> Values:
        """The values, with failed runs at an infinity on their side of the event."""
        return placed(values, failed, self.failed_side)

    def _sided(self, y: Values) -> Values:
        """`placed`, for outputs that are not finite where a run failed."""
        return self.placed(y, ~jnp.isfinite(y))

    @property
    def _signs(self) -> Array:
        return self.sign if self.system is None else self.system.signs

    @property
    def _of_solver(self) -> "Task":
        """Over the inputs that the solver reads."""
        return self if self.reads is None else replace(self, inputs=self.reads.inputs, reads=None, formula=None)

    def _with_scales(self, runs: Any) -> "Task":
        return self if self.system is None else replace(self, system=replace(self.system, scales=runs.scales))


@compiled
def system_margins(system: System, failed_side: Array, scales: Array, modes: Array) -> tuple[Array, Array]:
    """The system's margin in runs of shape (n, modes), and the scales, which the first runs set for good."""
    margins, known = modes - system.levels, jnp.isfinite(modes)
    spread = jnp.mean(jnp.abs(margins - jnp.mean(margins, axis=0, where=known)), axis=0, where=known)
    size = jnp.max(jnp.abs(margins), axis=0, where=known, initial=0)
    first = jnp.where(spread > _CONSTANT * size, spread, jnp.where(size > 0, size, jnp.nan))
    scales = jnp.where(jnp.isnan(scales), first, scales)
    return system.fold_runs((margins / jnp.nan_to_num(scales, nan=1)).T, failed_side), scales


def placed(values: Array, failed: Array, failed_side: Array) -> Array:
    """A failed run whose side is unknown goes outside the event. The interval allows for it separately."""
    return jnp.where(failed, jnp.where(failed_side < 0, -jnp.inf, jnp.inf), values)
