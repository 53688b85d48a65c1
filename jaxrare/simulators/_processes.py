"""A solver's processes, none of which outlives its run.

Run as a script, this file is the guardian, which ends the solvers of a process that was killed. So it
imports nothing of jaxrare.
"""

import atexit
import contextlib
import functools
import os
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Callable, Collection
from typing import IO, Any

import psutil

_GRACE_SECONDS = 3  # for a process to tidy up after SIGTERM, or to show that it is busy
_BUSY = 0.1  # of a core. A process that uses less is idle
_MARK = "JAXRARE_RUN"
_lock = threading.Lock()


def execute(arguments: list[str], heed: Callable[[], None], **options: Any) -> tuple[int, list[str]]:
    """Run a program, and wait for it and for what it leaves working in the background.

    ``heed`` is called all the while, and may raise. However this ends, and also if this process dies, the program's
    tree is ended. Returns the exit code, and the names of the processes that were left idle.
    """
    mark, older = uuid.uuid4().hex, set(psutil.pids())
    _tell_guardian(f"{mark} 0")
    with _lock:  # a script that was just written cannot start while another thread's fork still holds it open
        process = subprocess.Popen(arguments, env=os.environ | {_MARK: mark}, **_apart(), **options)
    solver, left = {mark: process.pid}, None
    try:
        _tell_guardian(f"{mark} {process.pid}")
        while process.poll() is None:
            heed()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(0.1)
        left = _left_idle(solver, older, heed)
        return process.returncode, left
    finally:
        if left != []:
            _end(solver)
            process.kill()
            process.wait()
        _tell_guardian(mark)


def _apart(flags: int = 0) -> dict[str, Any]:
    """Out of the reach of the terminal's Ctrl-C. Windows has no sessions, and would ignore that option."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | flags}
    return {"start_new_session": True}


def _left_idle(solver: dict[str, int], older: Collection[int], heed: Callable[[], None]) -> list[str]:
    """A daemon would never end, so the wait is only for processes that use the processor."""
    used: dict[psutil.Process, float] = {}
    names, since, before = {}, time.monotonic(), 0.0
    # Twice, since a process may start another and end while the list is read.
    while members := _members(solver, older) or _members(solver, older):
        heed()
        for process in members:
            with contextlib.suppress(psutil.Error):
                used[process], names[process] = sum(process.cpu_times()[:4]), process.name()
        if sum(used.values()) - before > _BUSY * _GRACE_SECONDS:
            since, before = time.monotonic(), sum(used.values())
        elif time.monotonic() - since > _GRACE_SECONDS:
            return sorted({names.get(process, "?") for process in members})
        time.sleep(0.1)
    return []


def _end(solvers: dict[str, int]) -> None:
    """SIGTERM first, so that a solver can give back its licence. Windows has only the hard way."""
    members = _members(solvers)
    # Parents first: a wrapper whose child has already ended may exit before it sees the signal, and never tidy up.
    for process in sorted(members, key=_birth):
        with contextlib.suppress(psutil.Error):
            process.terminate()
    deadline = time.monotonic() + _GRACE_SECONDS
    while any(map(_is_alive, members)) and time.monotonic() < deadline:
        time.sleep(0.02)
    for process in members | _members(solvers):
        with contextlib.suppress(psutil.Error):
            process.kill()


def _members(solvers: dict[str, int], older: Collection[int] = ()) -> set[psutil.Process]:
    """A process can leave its parent, its session or its environment behind, but hardly all three."""
    found, leaders = set(), set(solvers.values()) - {0}
    for pid in psutil.pids():
        with contextlib.suppress(psutil.Error, OSError):
            # On Windows a number alone proves nothing: that of a process which has ended is soon given to another.
            in_session = hasattr(os, "getsid") and os.getsid(pid) in leaders
            if in_session or (pid not in older and psutil.Process(pid).environ().get(_MARK) in solvers):
                found |= {process := psutil.Process(pid), *process.children(recursive=True)}
    return set(filter(_is_alive, found))


def _birth(process: psutil.Process) -> tuple[float, int]:
    try:
        return process.create_time(), process.pid
    except psutil.Error:
        return 0, 0


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _tell_guardian(line: str) -> None:
    with _lock:
        try:
            _guardian(os.getpid()).write(f"{line}\n".encode())
        except OSError:  # somebody ended it. The next run starts another
            _guardian.cache_clear()


@functools.cache
def _guardian(_owner: int) -> IO[bytes]:
    streams: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    apart = _apart(getattr(subprocess, "CREATE_NO_WINDOW", 0))  # or closing the console would end it too
    process = subprocess.Popen([sys.executable, "-P", __file__], bufsize=0, **apart, **streams)
    atexit.register(_dismiss, process)
    return process.stdin  # type: ignore[return-value]


def _dismiss(guardian: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(subprocess.TimeoutExpired, OSError):
        guardian.communicate(timeout=_GRACE_SECONDS + 1)


def _guard() -> None:
    """Keep the list of running solvers until the pipe closes, as it does however the owner ends."""
    solvers: dict[str, int] = {}
    for mark, *pid in map(str.split, sys.stdin):
        if pid:
            solvers[mark] = int(pid[0])
        else:
            solvers.pop(mark, None)
    if solvers:
        _end(solvers)


if __name__ == "__main__":
    _guard()
