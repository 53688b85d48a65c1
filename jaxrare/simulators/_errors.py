"""How a run ends without an output: it fails, or its batch is stopped, in whatever thread or worker it runs."""

import sys
from contextvars import ContextVar

current_batch: ContextVar[str | None] = ContextVar("current_batch", default=None)
_stopped: set[str] = set()


class SimulatorError(RuntimeError):
    """A run of the model failed."""


class SetupError(SimulatorError, ValueError):
    """The fault is in how the model is wired up. It ends the study: as a failed run it would bias the answer."""


class Stopped(BaseException):
    """A run was cut off. That is no failure of the model, so no ``except Exception`` may take it for one."""


def stop(batch: str) -> None:
    _stopped.add(batch)


def raise_if_stopped() -> None:
    if current_batch.get() in _stopped or _worker_is_closing():
        raise Stopped


def _worker_is_closing() -> bool:
    """A Dask worker that has lost its scheduler waits for its tasks, and nobody can tell it to stop them."""
    try:
        return sys.modules["distributed"].get_worker().status.name in ("closing", "closed", "failed")
    except (KeyError, AttributeError, ValueError):  # this is no Dask task
        return False
