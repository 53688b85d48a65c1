"""Immutable settings objects and the checks of their values."""

import inspect
import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Integral, Real
from typing import Any, ClassVar, Self, dataclass_transform

import jax

from jaxrare._core.numerics import is_traced
from jaxrare._core.program import fingerprint


@dataclass_transform(kw_only_default=True, frozen_default=True)
class Settings:
    """Subclasses are frozen keyword-only dataclasses, equal by value, and static under `jit` but for ``_traced``."""

    _traced: ClassVar[tuple[str, ...]] = ()
    """The fields whose numbers are pytree leaves, so that another value compiles nothing."""

    def __init_subclass__(cls) -> None:
        # A plain attribute under an inherited field's name is its new default. A dataclass would ignore it.
        if defaults := vars(cls).keys() & getattr(cls, "__dataclass_fields__", {}).keys():
            inherited = {item.name for item in fields(cls)}  # type: ignore[arg-type]
            cls.__annotations__ = dict.fromkeys(defaults & inherited, Any) | inspect.get_annotations(cls)
        dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)
        jax.tree_util.register_pytree_node(cls, cls._flatten, lambda rest, data: rest[1]._with(rest[0], data))

    def _flatten(self) -> tuple[list[Any], tuple[tuple[str, ...], Self]]:
        names = tuple(name for name in self._traced if _is_data(getattr(self, name)))
        return [getattr(self, name) for name in names], (names, self._with(names, [None] * len(names)))

    def _with(self, names: tuple[str, ...], values: Iterable[Any]) -> Self:
        """A copy that is not checked again, since JAX puts tracers and placeholders into pytrees."""
        if not names:
            return self
        copy = object.__new__(type(self))
        vars(copy).update(self._values() | dict(zip(names, values, strict=True)))
        return copy

    def _values(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}  # type: ignore[arg-type]

    @cached_property
    def _content(self) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(self._values())
        return type(self), structure, fingerprint(leaves)

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and self._content == other._content

    def __repr__(self) -> str:
        defaults = {item.name: item.default for item in fields(self)}  # type: ignore[arg-type]
        changed = [
            f"{k}={getattr(v, '__name__', None) or repr(v)}"
            for k, v in self._values().items()
            if repr(v) != repr(defaults[k])
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def _require_counts(self, *names: str, least: int = 1, most: float = math.inf) -> None:
        """Whole numbers in a range, or None. A float such as 1e6 is taken as the integer that it is."""
        for name in names:
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, require_count(name, value, least, most))

    def _require_flags(self, *names: str) -> None:
        for name in names:
            if (value := getattr(self, name)) not in (True, False):
                raise ValueError(f"{name} must be true or false, without quotes, not {value!r}")
            object.__setattr__(self, name, bool(value))

    def _require_positive(self, *names: str, below: float = math.inf) -> None:
        for name in names:
            if (value := getattr(self, name)) is None or (name in self._traced and is_traced(value)):
                continue
            if not (isinstance(value, Real) or getattr(value, "shape", None) == ()) or not 0 < value < below:  # type: ignore[operator]
                bounds = "positive and finite" if below == math.inf else f"between 0 and {below:g}"
                raise ValueError(f"{name} must be a number that is {bounds}, not {value!r}")
            object.__setattr__(self, name, float(value))


def _is_data(value: Any) -> bool:
    """Whether no leaf is text or code. A bare ``object()`` is JAX's placeholder for a leaf."""
    return all(
        isinstance(leaf, Real) or hasattr(leaf, "shape") or type(leaf) is object for leaf in jax.tree.leaves(value)
    )


def holds_user_code(value: Any) -> bool:
    """Whether settings hold a user's function or class, whose behaviour may change while it stays the same object."""
    if isinstance(value, Settings):
        return not type(value).__module__.startswith("jaxrare.") or any(map(holds_user_code, value._values().values()))
    if type(value) is tuple:
        return any(map(holds_user_code, value))
    return hasattr(value, "fit") or not all(isinstance(leaf, str) or _is_data(leaf) for leaf in jax.tree.leaves(value))


def require_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not least <= value <= most:
        bounds = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number, {bounds}, not {value!r}")
    return int(value)


def require_choice(name: str, value: Any, *choices: Any) -> None:
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
