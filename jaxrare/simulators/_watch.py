"""A model's files while its study runs."""

from collections.abc import Callable
from pathlib import Path

from jaxrare.simulators._fingerprint import Fingerprint


class Watch:
    """Tells a file that somebody saved from one that the model writes, which changes with run after run.

    Args:
        differs: whether a file's content differs from what the study has accepted.
    """

    def __init__(self, parts: Fingerprint, differs: Callable[[Path], bool]) -> None:
        self._sources, self._differs = parts.sources, differs
        self._stamps = {path: _stamp(path) for path in (parts.sources | parts.mentioned) - parts.held}
        self._with_first_run: set[Path] | None = None
        self._changed: set[Path] = set()
        self.written: set[Path] = set()

    @property
    def edited(self) -> set[Path]:
        """The files that somebody saved. The model's own log is among them until a second run writes it too."""
        return self._changed - self.written

    @property
    def surely_edited(self) -> set[Path]:
        return self.edited - (self._with_first_run or set())

    def after_run(self) -> None:
        touched = self._touched()
        if self._with_first_run is None:
            self._with_first_run = touched - self._sources
        else:
            self.written |= touched & self._with_first_run
        self._changed |= set(filter(self._differs, touched - self.written - self._changed))

    def after_repeats(self) -> None:
        """A source counts as the model's own writing only if it has changed twice."""
        self.written |= self._touched() - (self._sources - self._changed)

    def accept(self) -> set[Path]:
        """Forget the changes so far, and return them."""
        changed, self._changed = self._changed, set()
        return changed

    def _touched(self) -> set[Path]:
        before, self._stamps = self._stamps, {path: _stamp(path) for path in self._stamps}
        return {path for path in before if before[path] != self._stamps[path]}


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size
