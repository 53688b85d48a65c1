"""A digest of what a model computes, to notice that it has changed since its journal was written."""

import dis
import functools
import hashlib
import inspect
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np


def signature(model: Any) -> str:
    """It can change when the model has not, so a change is a reason to check and not to refuse."""
    return hashlib.sha256("\n".join(_parts(model, depth=4)).encode()).hexdigest()[:16]


def file_digest(path: str | os.PathLike[str]) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _parts(value: Any, depth: int) -> Iterator[str]:
    if isinstance(value, float | int | str):
        yield repr(value)
    elif isinstance(value, np.ndarray | jax.Array) and value.dtype in (np.float32, np.float64):
        yield hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    elif isinstance(value, tuple | dict):  # lists are left out: they are mostly logs
        for item in value if isinstance(value, tuple) else _without_counters(value):
            yield from _parts(item, depth - 1) if depth else ()
    elif hasattr(type(value), "_signature"):
        yield value._signature()
    elif inspect.iscode(value):
        yield value.co_code.hex() + repr(value.co_names)
        for constant in value.co_consts:
            yield from _parts(constant, depth) if inspect.iscode(constant) else [repr(constant)]
    elif depth and callable(value):
        for part in _members(value):
            yield from _parts(part, depth - 1)


def _without_counters(mapping: dict[Any, Any]) -> list[Any]:
    return [item for name, item in mapping.items() if isinstance(name, str) and not isinstance(item, int)]


def _members(fn: Any) -> list[Any]:
    if isinstance(fn, functools.partial):
        return [fn.func, *fn.args, *fn.keywords.values()]
    if inspect.ismethod(fn):
        return [fn.__func__, getattr(fn.__self__, "__dict__", {})]
    if inspect.isfunction(fn):
        try:
            captured = inspect.getclosurevars(fn)
        except ValueError:  # a cell that is still empty
            return [fn.__code__]
        assigned = {step.argval for step in dis.get_instructions(fn) if step.opname.startswith("STORE")}
        named = {**captured.nonlocals, **captured.globals, **(fn.__kwdefaults__ or {})}
        return [fn.__code__, fn.__defaults__, *(named[name] for name in sorted(named.keys() - assigned))]
    return [] if inspect.isclass(fn) else [type(fn).__call__, getattr(fn, "__dict__", {})]
