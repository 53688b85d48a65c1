"""The lock that keeps two studies from writing one journal."""

import errno
from pathlib import Path

from filelock import AcquireReturnProxy, FileLock, SoftFileLock, Timeout


class JournalError(ValueError):
    """A journal is in use, damaged, or of another problem."""


def lock_files(journal: Path) -> tuple[Path, Path]:
    """The operating system's lock, and the file that names the owner where there is no such lock."""
    return Path(f"{journal.resolve()}.lock"), Path(f"{journal.resolve()}.pid")


def locked(journal: Path) -> AcquireReturnProxy:
    """Take the lock. Leaving the returned context releases it."""
    native, by_name = lock_files(journal)
    try:
        return FileLock(native, timeout=0, fallback_to_soft=False).acquire()
    except Timeout:
        raise JournalError(f"{journal} is in use by another process. Wait for it, or use another journal") from None
    except (OSError, NotImplementedError) as error:
        if (code := getattr(error, "errno", errno.ENOSYS)) in (errno.ENOLCK, errno.EOPNOTSUPP):
            raise JournalError(
                f"{journal} cannot be locked: its file system gives no locks, so two studies could write it at once. "
                "Put the journal on a local disk, or have locking switched on for this one"
            ) from None
        if code != errno.ENOSYS:
            raise
    try:
        return SoftFileLock(by_name, timeout=0.2).acquire()  # it takes over from a dead process of this machine
    except Timeout:
        raise JournalError(
            f"{journal} is in use, or its study was killed on another machine. Its file system has no flock, which "
            f"would tell. If the process and machine that {by_name} names run no study, delete that file"
        ) from None
