"""A digest of what a model computes, to notice that it has changed since its journal was written."""

import contextlib
import dis
import functools
import hashlib
import inspect
import os
from collections.abc import Iterator
from types import CodeType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_DEPTH = 4


def signature(model: Any) -> str:
    """It can change when the model has not, so a change is a reason to check and not to refuse."""
    text = "\n".join(_parts(model, _DEPTH, lists=False))
    if "'append'" not in text:  # if the code appends, its lists are likely to be logs, which grow in every study
        text = "\n".join(_parts(model, _DEPTH, lists=True))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def file_digest(path: str | os.PathLike[str]) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _parts(value: Any, depth: int, lists: bool) -> Iterator[str]:
    if isinstance(value, float | int | str):
        yield repr(value)
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        if jnp.issubdtype(value.dtype, np.number):
            yield hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    elif hasattr(type(value), "_signature"):
        yield value._signature()
    elif inspect.iscode(value):
        for code in _nested(value):
            constants = [constant for constant in code.co_consts if not inspect.iscode(constant)]
            yield code.co_code.hex() + repr(code.co_names) + repr(constants)
    elif depth and (lists or not isinstance(value, list)):
        for member in _members(value):
            yield from _parts(member, depth - 1, lists)


def _members(value: Any) -> list[Any]:
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, list | dict):
        items = value if isinstance(value, list) else [value[key] for key in list(value) if isinstance(key, str)]
        return [item for item in items if not isinstance(item, int)]  # those are mostly counters
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if inspect.ismethod(value):
        return [value.__func__, getattr(value.__self__, "__dict__", {})]
    if inspect.isfunction(value):
        return [value.__code__, value.__defaults__, *_captured(value)]
    if inspect.isclass(value) or inspect.ismodule(value):
        return []
    attributes = dict(getattr(value, "__dict__", {}))
    if callable(value):
        return [type(value).__call__, attributes]
    return [item for item in _members(attributes) if not isinstance(item, list)]  # its methods may append to those


def _captured(fn: Any) -> list[Any]:
    """The outside values that a function, or one defined in it, reads and does not assign."""
    steps = [step for code in _nested(fn.__code__) for step in dis.get_instructions(code)]
    named = {step.argval: fn.__globals__.get(step.argval) for step in steps if step.opname == "LOAD_GLOBAL"}
    for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a cell that is still empty
            named[name] = cell.cell_contents
    named |= fn.__kwdefaults__ or {}
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    return [named[name] for name in sorted(named.keys() - assigned)]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in filter(inspect.iscode, code.co_consts):
        yield from _nested(constant)
