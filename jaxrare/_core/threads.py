"""One BLAS thread for the package's own factorisations.

On a CPU, JAX factorises with SciPy's BLAS, whose threads spin between calls. On matrices of a few
hundred rows that doubles the CPU time, and on a busy machine it slows a study several times over.
The number of threads also changes the rounding, so that a study would depend on it.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import scipy.linalg  # noqa: F401  (loads the library that is to be limited)
from threadpoolctl import ThreadpoolController

from jaxrare._core.numerics import T

_LOCK = threading.Lock()
_LIMITS: list[Any] = []  # one for each user of the limit, of which the first holds the original setting


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _limited() -> Iterator[None]:
    """The setting is the process's, so the last thread to leave restores it."""
    with _LOCK:
        _LIMITS.append(_controller().limit(limits=1, user_api="blas"))
        _let_go()
    try:
        yield
    finally:
        with _LOCK:
            _LIMITS.pop().restore_original_limits()
            _let_go()


def _let_go() -> None:
    """From threadpoolctl 3.8, a thread that has set a limit blocks all others until it leaves a ``with`` block."""
    with _controller().limit():
        pass


def on_one_blas_thread(fn: Callable[..., T], *arguments: Any) -> T:
    """JAX returns before its work is done, so the limit is held until the results are there."""
    with _limited():
        return jax.block_until_ready(fn(*arguments))
