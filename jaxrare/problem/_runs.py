"""The runs of a model: those asked for, and those made."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare._core.compilation import compiled
from jaxrare._core.control import is_tracing
from jaxrare._core.module import Module
from jaxrare._core.numerics import as_float, as_int, blank, extremes, is_traced

_SHORT_STUDY, _LONG_STUDY = 64, 512  # runs. Most studies end within the first, and the default budget within the second


class Batch(Module):
    """Points to run, in standard space.

    Attributes:
        u: (rows, inputs).
        count: run only the first ``count`` rows. It may be traced. None for all of them.
        derivative: 1 or 2 to be told the gradients or Hessians in u as well, after the values.
        ids: (rows,), to tell the runs apart if they come back in another order. None for their rows in the log.
    """

    u: Array
    count: Array | None = None
    derivative: int = eqx.field(static=True, default=0)
    ids: Array | None = None


class Responses(NamedTuple):
    """What a solver gave, where the question reads a formula of that."""

    values: Array
    """(runs, members)."""
    gradients: Any = None
    """(runs, members, read inputs), in the standard space of those."""


class Runs(NamedTuple):
    """The log of runs, in buffers of fixed capacity.

    Attributes:
        u: (capacity, inputs), in standard space.
        y: (capacity,), turned so that the event is the lower tail. NaN for a failed run and in the unused rows.
        size: the rows in use.
        calls: less than ``size`` by the runs that the user brought.
        iterations: the batches so far.
        modes: for a system, (capacity, modes): each mode's output, turned to its lower tail. ``y`` is then the
            system's margin, which is negative where it fails.
        scales: for a system, what each mode's margin is divided by in ``y``.
        outputs: (capacity, outputs), all that a JAX model of several outputs returned.
        gradients: for a method that learns from them, those of ``y`` in u, or for a system (capacity, modes, inputs).
            NaN where one is not known.
        ids: (capacity,), those that the runs had in their batches. None if they are their rows.
        responses: for a `Composite` or a maximum over members, the solver's own outputs.
    """

    u: Array
    y: Array
    size: Array
    calls: Array
    iterations: Array
    modes: Any = None
    scales: Any = None
    outputs: Any = None
    gradients: Any = None
    ids: Any = None
    responses: Any = None

    @classmethod
    def empty(cls, capacity: int, dimension: int) -> "Runs":
        return cls(as_float(np.zeros((capacity, dimension))), blank(capacity), as_int(0), as_int(0), as_int(0))

    @property
    def used(self) -> Array:
        return jnp.arange(len(self.y)) < self.size

    @property
    def failed(self) -> Array:
        return self.used & ~jnp.isfinite(self.y)

    @property
    def values(self) -> Array:
        """``y``, or for a system ``modes``."""
        return self.y if self.modes is None else self.modes

    @property
    def _ids(self) -> Array:
        return jnp.arange(len(self.y)) if self.ids is None else self.ids

    @property
    def least(self) -> Array:
        """The lowest output of a run that worked."""
        return extremes(self.y, jnp.isfinite(self.y))[0]

    @property
    def is_flat(self) -> Array:
        return jnp.equal(*extremes(self.y, jnp.isfinite(self.y)))

    @compiled
    def append(self, batch: Batch, y: Array, modes: Any = None, outputs: Any = None, gradients: Any = None) -> "Runs":
        """With a batch and its outputs. Those of a formula come in a pair with the solver's `Responses`."""
        outputs, responses = outputs if isinstance(outputs, tuple) else (outputs, None)

        def write(buffer: Array, rows: Array) -> Array:
            if batch.count is None:
                return lax.dynamic_update_slice_in_dim(buffer, rows, self.size, axis=0)
            offsets = jnp.arange(len(rows))
            return buffer.at[jnp.where(offsets < batch.count, self.size + offsets, len(buffer))].set(rows, mode="drop")

        count = as_int(len(y) if batch.count is None else batch.count)
        new = {"u": batch.u, "y": y, "modes": modes, "outputs": outputs, "gradients": gradients}
        new |= {"ids": None if self.ids is None else batch.ids, "responses": responses}
        written = {
            name: jax.tree.map(write, getattr(self, name), rows) for name, rows in new.items() if rows is not None
        }
        size, calls, iterations = self.size + count, self.calls + count, self.iterations + (count > 0)
        return self._replace(**written, size=size, calls=calls, iterations=iterations)

    def _latest_modes(self, count: Any, rows: int) -> Array:
        """The last ``count`` rows of ``modes``, and then NaN."""
        offsets = jnp.arange(rows)
        return jnp.where((offsets < count)[:, None], self.modes[self.size - count + offsets], jnp.nan)

    def _resized(self, rows: int) -> "Runs":
        """With this capacity. Concrete buffers are copied by NumPy, which compiles nothing."""

        def resized(buffer: Any, fill: float) -> Any:
            xp: Any = jnp if is_traced(buffer) else np
            widths = [(0, max(rows - len(buffer), 0))] + [(0, 0)] * (buffer.ndim - 1)
            return jnp.asarray(xp.pad(xp.asarray(buffer)[:rows], widths, constant_values=fill))

        fills = {"u": 0, "ids": 0} | dict.fromkeys(("y", "modes", "outputs", "gradients", "responses"), np.nan)
        return self._replace(
            **{name: jax.tree.map(partial(resized, fill=fill), getattr(self, name)) for name, fill in fills.items()}
        )

    def _trimmed(self) -> "Runs":
        """What a surrogate needs. In a plain call it has a standard capacity, so that all budgets share programs."""
        runs = self._replace(scales=None, outputs=None)
        if is_tracing():
            return runs
        size = int(self.size)
        return runs._resized(_SHORT_STUDY if size <= _SHORT_STUDY else -(-size // _LONG_STUDY) * _LONG_STUDY)
