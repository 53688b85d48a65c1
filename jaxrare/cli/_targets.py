"""Where a command may write: to a new file, or over one of the kind that it writes, and never over a study's own."""

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from jaxrare.io._results import is_saved_result

_PICTURE = re.compile(
    rb"\x89PNG|%PDF|%!PS|\xff\xd8|GIF8|II\*|MM\0\*|RIFF....WEBP|....ftypavi|%% Creator: Matplotlib|<\?xml.*<svg",
    re.DOTALL,
)


def require_unneeded(target: Path, needed: Iterable[Path]) -> None:
    """Refuse a file that the study needs, even through a link or before it exists."""
    for path in needed:
        if os.path.realpath(target) == os.path.realpath(path) or (
            target.exists() and path.exists() and target.samefile(path)
        ):
            raise ValueError(f"{target} is the study's own {path.name}, and was left as it is. Name another file")


def require_place_for_result(target: Path) -> None:
    if not target.parent.is_dir():
        raise ValueError(f"--save: the folder {target.parent} does not exist")
    _require_kind(target, "saved result", is_saved_result)


def require_place_for_picture(target: Path) -> None:
    def is_picture(path: Path) -> bool:
        with path.open("rb") as file:
            return bool(_PICTURE.match(file.read(1000)))

    _require_kind(target, "picture", is_picture)


def _require_kind(target: Path, kind: str, is_one: Callable[[Path], bool]) -> None:
    if target.exists() and not (target.is_file() and (not target.stat().st_size or is_one(target))):
        raise ValueError(f"{target} is not a {kind}, and was left as it is. Name another file")
