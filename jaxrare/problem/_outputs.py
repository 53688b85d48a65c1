"""A model's several outputs, and the numbers that a question reads from them."""

import contextlib
import difflib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare._core.numerics import is_traced
from jaxrare.problem._event import Name

MAX_OUTPUTS = 100
SAY_WHICH = "To say which outputs matter, ask for an event such as above(name, threshold), or give output="


class Columns(NamedTuple):
    """Outputs along the last axis. A vector's names are its indices."""

    names: tuple[Name, ...]
    values: Any

    @classmethod
    def of(cls, outputs: Any, runs: int | None = None) -> "Columns":
        """From a dict, a data frame or a vector of one run's outputs, or with a first axis of ``runs``."""
        xp: Any = jnp if is_traced(outputs) else np
        lead, outputs = () if runs is None else (runs,), getattr(outputs, "_asdict", lambda: outputs)()
        if not hasattr(outputs, "keys"):
            values = _real(xp, "the outputs", outputs)
            values = (
                values.reshape(*lead, -1) if values.ndim <= len(lead) and runs in (None, 1, values.size) else values
            )
            if values.ndim != len(lead) + 1 or values.shape[:-1] != lead:
                raise ValueError(
                    f"outputs must be a dict, a vector or an array (n, outputs), not of shape {values.shape}"
                )
            return cls(tuple(range(values.shape[-1])), values)._checked()
        columns = {name: _real(xp, f"the output {name!r}", outputs[name]) for name in outputs.keys()}  # noqa: SIM118
        for name, column in columns.items():
            if not isinstance(name, str):
                raise ValueError(f"the names of outputs must be strings, not {name!r}. Or return a vector")
            if column.size != (1 if runs is None else runs):
                raise ValueError(f"the output {name!r} must be one number for each run, not of shape {column.shape}")
        parts = [column.reshape(lead) for column in columns.values()]
        return cls(tuple(columns), xp.stack(parts, axis=-1) if parts else None)._checked()

    def _checked(self) -> "Columns":
        if not 1 <= len(self.names) <= MAX_OUTPUTS:
            raise ValueError(f"a model may return from 1 to {MAX_OUTPUTS} outputs, not {len(self.names)}")
        return self

    @property
    def is_vector(self) -> bool:
        return isinstance(self.names[0], int)

    def as_returned(self) -> Any:
        return self.values if self.is_vector else {name: self.values[..., i] for i, name in enumerate(self.names)}

    def aligned(self, names: tuple[Name, ...]) -> Any:
        """The values under these names, and NaN for one that is missing."""
        xp: Any = jnp if is_traced(self.values) else np
        padded = xp.concatenate([self.values, xp.full((*self.values.shape[:-1], 1), np.nan)], axis=-1)
        return padded[..., np.array([self.names.index(name) if name in self.names else -1 for name in names])]

    def unknown(self, name: Name) -> ValueError:
        if self.is_vector:
            return ValueError(
                f"there is no output {name!r}: the outputs are a vector of {len(self.names)}, named from 0"
            )
        close = difflib.get_close_matches(str(name), list(map(str, self.names)), 1)
        hint = f". Did you mean {close[0]!r}?" if close else ""
        return ValueError(f"there is no output {name!r}: the outputs are {list(self.names)}{hint}")


def _real(xp: Any, label: str, value: Any) -> Any:
    try:
        array = xp.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "fiub":
        raise ValueError(f"{label} must be real numbers, not {repr(value)[:80]}")
    return array.astype(jnp.result_type(float) if xp is jnp else float)


@jax.tree_util.register_pytree_node_class
class _Known(dict[Name, Any]):
    """What a user's function of the outputs gets: a dict whose missing names get the same error as an event's."""

    def __missing__(self, name: Name) -> Any:
        raise Columns(tuple(self), None).unknown(name)

    def tree_flatten(self) -> tuple[list[Any], tuple[Name, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Name, ...], values: list[Any]) -> "_Known":
        return cls(zip(names, values, strict=True))


class Reader(NamedTuple):
    """What a question reads: one output, a function of them all, or one output for each mode of a system."""

    wanted: Name | Callable[[Any], Any] | tuple[Name, ...]

    @property
    def names(self) -> tuple[Name, ...]:
        """Those that are known to be needed."""
        return () if callable(self.wanted) else self.wanted if isinstance(self.wanted, tuple) else (self.wanted,)

    def __call__(self, columns: Columns) -> Any:
        """One number for each run, or for a system a last axis of its modes."""
        for name in self.names:
            if name not in columns.names:
                raise columns.unknown(name)
        if not callable(self.wanted):
            values = columns.aligned(self.names)
            return values if isinstance(self.wanted, tuple) else values[..., 0]

        def apply(row: Any) -> Any:
            outputs = Columns(columns.names, row).as_returned()
            value = self.wanted(_Known(outputs) if isinstance(outputs, Mapping) else outputs)  # type: ignore[operator]
            if isinstance(value, Mapping | tuple | list) or np.size(value) != 1:
                raise ValueError(f"output= must give one number for each run, not {repr(value)[:80]}")
            return jnp.reshape(value, ()) if is_traced(value) else float(np.reshape(value, ()))

        if columns.values.ndim == 1:
            return apply(columns.values)
        if is_traced(columns.values):
            return jax.vmap(apply)(columns.values)
        return np.array([_unless_it_rests_on_nan(apply, row) for row in np.asarray(columns.values)])


def _unless_it_rests_on_nan(apply: Callable[[Any], float], row: np.ndarray) -> float:
    """Python's own max and min hide a NaN, so a value counts only if it is the same whatever replaces the NaN."""
    if not np.isnan(row).any():
        return apply(row)
    with np.errstate(all="ignore"), contextlib.suppress(ArithmeticError, ValueError):
        low, high = (apply(np.where(np.isnan(row), extreme, row)) for extreme in (-1e30, 2e30))
        return apply(row) if low == high and not np.isnan(row).all() else np.nan
    return np.nan
