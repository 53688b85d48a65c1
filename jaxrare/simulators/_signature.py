"""A digest of what a model computes, to notice that it has changed since its journal was written."""

import functools
import hashlib
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np


def signature(model: Any) -> str:
    """It can change when the model has not, so a change is a reason to check and not to refuse."""
    return hashlib.sha256("\n".join(_parts(model, depth=3)).encode()).hexdigest()[:16]


def _parts(value: Any, depth: int) -> Iterator[str]:
    # Captured integers and containers are left out: they are mostly counters and logs.
    if isinstance(value, float):
        yield repr(value)
    elif isinstance(value, np.ndarray) and value.dtype.kind == "f":
        yield hashlib.sha256(value.tobytes()).hexdigest()
    elif hasattr(type(value), "_signature"):
        yield value._signature()
    elif inspect.iscode(value):
        yield value.co_code.hex() + repr(value.co_names)
        for constant in value.co_consts:
            yield from _parts(constant, depth) if inspect.iscode(constant) else [repr(constant)]
    elif depth and callable(value):
        for part in _members(value):
            yield from _parts(part, depth - 1)


def _members(fn: Any) -> list[Any]:
    if isinstance(fn, functools.partial):
        numbers = [float(v) if isinstance(v, int) else v for v in (*fn.args, *fn.keywords.values())]
        return [fn.func, *numbers]
    if inspect.ismethod(fn):
        return [fn.__func__, *getattr(fn.__self__, "__dict__", {}).values()]
    if inspect.isfunction(fn):
        try:
            captured = inspect.getclosurevars(fn)
        except ValueError:  # a cell that is still empty
            return [fn.__code__]
        return [
            fn.__code__,
            *(fn.__defaults__ or ()),
            *captured.nonlocals.values(),
            *dict(sorted(captured.globals.items())).values(),
        ]
    return [] if inspect.isclass(fn) else [type(fn).__call__, *getattr(fn, "__dict__", {}).values()]
