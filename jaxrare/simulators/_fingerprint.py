"""What a model is made of, to notice that it has changed since its journal was written.

Everything that can be reached from the model counts. What cannot be read leaves the fingerprint in doubt, and
both a change and a doubt are settled by repeating runs.
"""

import contextlib
import copyreg
import dis
import functools
import hashlib
import importlib.machinery
import inspect
import io
import os
import sys
import sysconfig
import threading
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import jax
import numpy as np

from jaxrare.simulators._files import existing

_MOST_OBJECTS = 1_000_000  # bounds the time. A larger model is left in doubt
_MOST_NAMES, _MOST_FOLDERS = 5_000, 20  # texts that may name files, and where: each pair costs a look at the disk
_LIBRARIES = (*(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")), str(Path(__file__).parents[1]))
_STATELESS = type(threading.Lock()), type(threading.RLock())
_GLOBAL_GENERATOR = getattr(np.random.random, "__self__", None)
"""Every SciPy distribution holds it, and its state differs in each process."""
_BOOKKEEPING = {"__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__slotnames__", "_abc_impl"}
_BOOKKEEPING |= {"__annotations__", "__dataclass_fields__", "__dataclass_params__", "__orig_bases__"}


@dataclass
class Fingerprint:
    """A model that knows its own parts gives them through a method ``_fingerprint``."""

    code: str | None
    """A digest of the code and the values in memory, or None if some could not be read."""
    sources: set[Path] = field(default_factory=set)
    """Files that are part of the model for certain: decks, what they include, programs and scripts."""
    mentioned: set[Path] = field(default_factory=set)
    """Other files that it names. It may read them, or write them."""
    held: set[Path] = field(default_factory=set)
    """The sources that were read once, so that an edit does not reach the study in hand."""


def fingerprint(model: Any) -> Fingerprint:
    return Walk().over(model)


def is_library(path: str | None) -> bool:
    """Installed code is known by its name and version. The user's own is followed."""
    return not path or path.startswith((*(folder + os.sep for folder in _LIBRARIES), "<frozen")) or "-packages" in path


def _is_own(module: ModuleType | None) -> bool:
    return module is None or module.__name__ == "__main__" or not is_library(getattr(module, "__file__", None))


class Walk:
    """One pass over all that a value holds, but for the objects whose ids are ``known``."""

    def __init__(self, known: Container[int] = ()) -> None:
        self._found, self._digest, self._known = Fingerprint(""), hashlib.sha256(), known
        self.seen: dict[int, tuple[int, Any]] = {}  # holding each object keeps its id from being used again
        self._names: dict[str, None] = {}
        self.texts: set[str | bytes] = set()
        self.tracers: list[Any] = []

    def over(self, model: Any) -> Fingerprint:
        waiting = [model]
        while waiting and len(self.seen) < _MOST_OBJECTS:
            try:
                waiting += self._visit(waiting.pop())
            except Exception:  # an object that will not say what it holds
                self._found.code = None
        names = list(self._names)[:_MOST_NAMES]
        self._digest.update(ascii([(name, os.environ[name]) for name in sorted(set(names) & {*os.environ})]).encode())
        folders = [Path.cwd(), *(Path(name).absolute() for name in names if os.path.isdir(name))]
        self._found.mentioned |= existing(names, folders[:_MOST_FOLDERS])
        self._found.code = None if waiting or self._found.code is None else self._digest.hexdigest()[:16]
        return self._found

    def _visit(self, value: Any) -> list[Any]:
        """Digest a plain value, or return the parts of any other."""
        if type(value) in (type(None), bool, int, float, complex, str, bytes, range, type(...)):
            self._digest.update(repr(value).encode(errors="replace") + b"\0")
            if isinstance(value, str) and 0 < len(value) < 1000:
                self._names[value] = None
            if isinstance(value, str | bytes):
                self.texts.add(value)
            return []
        if isinstance(value, jax.core.Tracer):
            self.tracers.append(value)
            return []
        if id(value) in self._known:
            return ["known"]
        if not isinstance(value, tuple):  # whether equal tuples are one object is up to the interpreter
            if id(value) in self.seen:
                return [self.seen[id(value)][0]]
            self.seen[id(value)] = len(self.seen), value
        self._digest.update(type(value).__qualname__.encode())
        parts = self._parts(value)
        return [*parts, len(parts)]

    def _parts(self, value: Any) -> list[Any]:
        if hasattr(type(value), "_fingerprint"):
            return self._adopt(value._fingerprint())
        if type(value) in (list, tuple):
            return list(value)
        if type(value) in (dict, MappingProxyType):
            return list(value.items())
        if type(value) in (set, frozenset):
            return sorted(value, key=repr)
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return [jax.random.key_data(value)]
        if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object:
            return [str(value.dtype), value.shape, hashlib.sha256(np.asarray(value).tobytes()).digest()]
        if isinstance(value, PurePath):
            return [str(value)]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, " ".join(value.co_names)]
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return _class(value)
        if isinstance(value, ModuleType):
            return _module(value)
        return _instance(value)

    def _adopt(self, other: Fingerprint) -> list[Any]:
        self._found.sources |= other.sources
        self._found.mentioned |= other.mentioned
        self._found.held |= other.held
        self._found.code = None if other.code is None else self._found.code
        return [other.code]

    def _function(self, fn: FunctionType) -> list[Any]:
        cells = [_content(cell) for cell in fn.__closure__ or ()]
        own = [fn.__code__, fn.__defaults__, fn.__kwdefaults__, *cells]
        if is_library(fn.__code__.co_filename):
            return [*_installed(fn), *own]
        steps = [step for code in _nested(fn.__code__) for step in dis.get_instructions(code)]
        read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        if read & {"eval", "exec", "globals"}:  # then it may read anything
            own.append({name: value for name, value in fn.__globals__.items() if not name.startswith("_")})
        if "__file__" in read and (file := fn.__globals__.get("__file__")):
            self._names[os.path.dirname(file)] = None
        imported = [self._imported(step.argval) for step in steps if step.opname == "IMPORT_NAME"]
        return [*own, vars(fn), *imported, *(fn.__globals__.get(name) for name in sorted(read - {"__file__"}))]

    def _imported(self, name: str) -> ModuleType | None:
        """A module that a function imports when it runs may not be loaded yet, so its files count too."""
        spec = importlib.machinery.PathFinder.find_spec(name.partition(".")[0])
        if not spec or is_library(spec.origin):
            return None
        packages = spec.submodule_search_locations or ()
        files = {Path(spec.origin or ""), *(file for folder in packages for file in Path(folder).rglob("*.py"))}
        self._adopt(Fingerprint("", files, held=files))
        return sys.modules.get(name)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in filter(inspect.iscode, code.co_consts):
        yield from _nested(constant)


def _content(cell: Any) -> Any:
    with contextlib.suppress(ValueError):  # a cell that is still empty
        return cell.cell_contents


def _installed(value: Any) -> list[str]:
    module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None) or ""
    package = sys.modules.get(module.partition(".")[0])
    return [f"{module}.{getattr(value, '__qualname__', '')} {getattr(package, '__dict__', {}).get('__version__')}"]


def _module(module: ModuleType) -> list[Any]:
    if not _is_own(module):
        return _installed(module)
    return [item for item in vars(module).items() if not item[0].startswith("__")]


def _class(kind: type) -> list[Any]:
    module = sys.modules.get(kind.__module__)
    if not _is_own(module) and getattr(module, kind.__name__, None) is kind:
        return _installed(kind)
    members = [item for item in vars(kind).items() if item[0] not in _BOOKKEEPING]
    return [*kind.__bases__, *members] if kind.__flags__ & (1 << 9) else _installed(kind)  # a class written in Python


def _instance(value: Any) -> list[Any]:
    """Its class and its state, as pickling would find them."""
    if isinstance(value, _STATELESS) or inspect.ismemberdescriptor(value) or inspect.isgetsetdescriptor(value):
        return []
    if value is _GLOBAL_GENERATOR:
        return []
    if isinstance(value, io.IOBase) and hasattr(value, "name"):
        return [str(value.name)]
    if isinstance(value, BaseException):  # Dask makes pickling take the traceback too, which is no part of a model
        return [type(value), value.args, vars(value)]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.cached_property):
        return [value.func]
    wrapped = inspect.getattr_static(value, "__wrapped__", None)
    if callable(wrapped) or isinstance(value, staticmethod | classmethod):
        own = _is_own(sys.modules.get(type(value).__module__))
        return [wrapped if callable(wrapped) else value.__func__, *([type(value), vars(value)] if own else [])]
    reduce = copyreg.dispatch_table.get(type(value))
    state = reduce(value) if reduce else value.__reduce_ex__(4)
    if isinstance(state, str):  # a global of a library
        return [state]
    return [type(value), *(list(part) if isinstance(part, Iterator) else part for part in state)]
