"""Ctrl-C and a scheduler's polite kill."""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from typing import Any

_GRACE_SECONDS = 2  # for Python to handle a signal, before the process is ended


@contextlib.contextmanager
def prompt_interrupts(farewell: str, exit_code: int) -> Iterator[None]:
    """SIGINT, SIGTERM, SIGHUP and Windows' Ctrl-Break raise `KeyboardInterrupt`, unless they are ignored (nohup).

    Python cannot raise while JAX compiles, which may take a minute. No batch is running then and
    the journal is on disk, so a watching thread ends the process instead.
    """
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
    before = {n: old for n in numbers if (old := signal.getsignal(n)) in (signal.SIG_DFL, signal.default_int_handler)}
    heeded, (reader, writer) = threading.Event(), socket.socketpair()

    def interrupt(*_: Any) -> None:
        heeded.set()
        raise KeyboardInterrupt

    def watch() -> None:
        with reader:
            while received := reader.recv(1):
                if received[0] in before and not heeded.wait(_GRACE_SECONDS):
                    print(farewell, file=sys.stderr, flush=True)
                    os._exit(exit_code)

    writer.setblocking(False)
    earlier_descriptor = signal.set_wakeup_fd(writer.fileno())
    threading.Thread(target=watch, daemon=True).start()
    for number in before:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)
        signal.set_wakeup_fd(earlier_descriptor)
        writer.close()
