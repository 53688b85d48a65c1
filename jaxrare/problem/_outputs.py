"""A model's several outputs, and the numbers that a question reads from them."""

import contextlib
import difflib
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare._core.numerics import is_traced
from jaxrare.problem._event import Name
from jaxrare.problem._layout import elements

MAX_OUTPUTS = 100  # that an event may name, since each has a surrogate
MAX_MEMBERS = 100_000  # numbers from one run, all of which are kept
SAY_WHICH = "To say which outputs matter, ask for an event such as above(name, threshold), or give output="


class Columns(NamedTuple):
    """Outputs along the last axis. A vector's names are its indices, and those of one in a dict are ``name[i]``."""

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
            if column.size != (1 if runs is None else runs) and (column.shape[:-1] != lead or not column.size):
                raise ValueError(
                    f"the output {name!r} must be one number for each run, or a vector, not of shape {column.shape}"
                )
        parts = [column.reshape(*lead, -1 if column.size else 1) for column in columns.values()]
        widths = zip(columns, (part.shape[-1] for part in parts), strict=True)
        names = tuple(label for name, width in widths for label in elements(name, (width,) * (width > 1)))
        return cls(names, xp.concatenate(parts, axis=-1) if parts else None)._checked()

    def _checked(self) -> "Columns":
        if not 1 <= len(self.names) <= MAX_MEMBERS:
            raise ValueError(f"a model may return from 1 to {MAX_MEMBERS} outputs, not {len(self.names)}")
        return self

    @property
    def is_vector(self) -> bool:
        return isinstance(self.names[0], int)

    def as_returned(self) -> Any:
        return self.values if self.is_vector else {name: self.values[..., i] for i, name in enumerate(self.names)}

    def as_argument(self) -> Any:
        """As a user's function gets them: a vector, or a dict in which the members of a vector are one array again."""
        if self.is_vector:
            return self.values
        return _Known({name: self.values[..., place] for name, place in _places(self.names).items()})

    def aligned(self, names: tuple[Name, ...]) -> Any:
        """The values under these names, and NaN for one that is missing."""
        xp: Any = jnp if is_traced(self.values) else np
        padded = xp.concatenate([self.values, xp.full((*self.values.shape[:-1], 1), np.nan)], axis=-1)
        places = {name: place for place, name in enumerate(self.names)}
        return padded[..., np.array([places.get(name, -1) for name in names])]

    def unknown(self, name: Name) -> ValueError:
        if self.is_vector:
            return ValueError(
                f"there is no output {name!r}: the outputs are a vector of {len(self.names)}, named from 0"
            )
        if name in (whole := list(_places(self.names))):
            return ValueError(
                f"the output {name!r} must be one number, not a vector. Reduce it: output=lambda y: y[{name!r}].max()"
            )
        close = difflib.get_close_matches(str(name), list(map(str, whole)), 1)
        hint = f". Did you mean {close[0]!r}?" if close else ""
        return ValueError(f"there is no output {name!r}: the outputs are {whole}{hint}")


@lru_cache(maxsize=16)
def _places(names: tuple[Name, ...]) -> dict[Name, int | slice]:
    """Where each output lies. The names k[0], k[1], ... in a row are those of one vector k."""
    places: dict[Name, int | slice] = {}
    start = 0
    while start < len(names):
        stem, end = str(names[start]).removesuffix("[0]"), start + 1
        while stem != names[start] and names[end : end + 1] == (f"{stem}[{end - start}]",):
            end += 1
        is_vector = end > start + 1 and stem not in names
        places |= {stem: slice(start, end)} if is_vector else {names[place]: place for place in range(start, end)}
        start = end
    return places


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
        stem, _, index = str(name).removesuffix("]").rpartition("[")
        if stem in self and index.isdigit() and np.ndim(self[stem]) and int(index) < len(self[stem]):
            return self[stem][int(index)]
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
            value = self.wanted(Columns(columns.names, row).as_argument())  # type: ignore[operator]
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
