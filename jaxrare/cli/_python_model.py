"""A Python model that a study file names, in this process or in a worker."""

import dataclasses
import importlib
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable
from typing import Any

import jax

from jaxrare.simulators._signature import file_digest, signature


@dataclasses.dataclass(frozen=True)
class PythonModel:
    """A function known by name, so that any worker which sees the study's folder can load it."""

    folder: str
    name: str

    def load(self) -> Callable[..., Any]:
        if self.folder not in sys.path:
            sys.path.insert(0, self.folder)
        jax.config.update("jax_enable_x64", True)  # in a worker too, should the model use JAX
        return getattr(self._module(), self.name.partition(":")[2])

    def _module(self) -> Any:
        return importlib.import_module(self.name.partition(":")[0].removesuffix(".py"))

    def __call__(self, *arguments: Any) -> Any:
        return self.load()(*arguments)

    def _signature(self) -> str:
        own, source = signature(self.load()), getattr(self._module(), "__file__", None)
        return own + (file_digest(source) if source else "")


def end_with_parent() -> None:
    """A pool's worker would outlive a study that is killed."""

    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
