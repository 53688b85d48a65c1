"""A solver's input files."""

import contextlib
import functools
import os
import re
import shutil
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, Self

from jaxrare.io._text import decode
from jaxrare.simulators._errors import SetupError
from jaxrare.simulators._files import text_of
from jaxrare.simulators._output import STDERR, STDOUT
from jaxrare.simulators._placeholders import Values, fill

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_KEYWORD = re.compile(r"^\*(?:NODE|ELEMENT|MATERIAL|ELASTIC|STEP|BOUNDARY|[CD]LOAD)[ \t]*(?:,|\r?$)", re.I | re.M)
_NASTRAN = re.compile(r"^BEGIN +BULK", re.I | re.M)
_DAKOTA = re.compile(r"\s*(?:\d+\s+variables\b|\{\s*DAKOTA_VARS\b)")


class Deck:
    """Templates and plain files, each by its place in a run's folder.

    The first template goes at the top. What lies in or below its folder keeps its place beside it, so
    that relative includes work, and anything else goes at the top too. A template in a folder that is copied
    is filled there as well, and an old result in such a folder is left out.
    """

    def __init__(self, folder: Path, templates: Paths, files: Paths, outputs: Collection[str]) -> None:
        filled, copied = _paths("template", templates, folder), _paths("files", files, folder)
        top = filled[0].parent if filled else Path(os.path.normpath(folder))
        places = [path.relative_to(top) if top in path.parents else Path(path.name) for path in (*filled, *copied)]
        for place in places:
            if [*places, Path(STDOUT), Path(STDERR)].count(place) > 1:
                raise ValueError(f"two files would be {place} in the run's folder. List each once, or rename one")
        self.templates = dict(zip(places, filled, strict=False))
        self.files = dict(zip(places[len(filled) :], copied, strict=True))
        self._outputs = set(map(Path, outputs))
        if listed := self._outputs & self.files.keys():
            raise ValueError(f"{min(listed)} is the output and among the files, so an old result could be read")

    @functools.cached_property
    def _decoded(self) -> dict[Path, tuple[str, str]]:
        return {place: decode(path.read_bytes()) for place, path in self.templates.items()}

    @property
    def texts(self) -> dict[Path, str]:
        return {place: text for place, (text, _) in self._decoded.items()}

    @functools.cached_property
    def cuts_numbers(self) -> bool:
        """Whether it is written for CalculiX or Abaqus."""
        heads = (next(text_of(path), "") for path in self.files.values())
        return any(map(_KEYWORD.search, self.texts.values())) or any(map(_KEYWORD.search, heads))

    @functools.cached_property
    def needs_points(self) -> bool:
        """Nastran refuses an integer in the field of a real number."""
        return any(map(_NASTRAN.search, self.texts.values()))

    @property
    def is_for_dakota(self) -> bool:
        return any(map(_DAKOTA.match, self.texts.values()))

    @property
    def copied_templates(self) -> dict[Path, Path]:
        """Maps the place of a template inside a copied folder to that template's main place."""
        copies = {
            place / path.relative_to(folder): own
            for own, path in self.templates.items()
            for place, folder in self.files.items()
            if folder in path.parents
        }
        return {place: own for place, own in copies.items() if place not in self.templates}

    def place_of(self, path: str) -> Path | None:
        """The place of the filled copy, if this is the path of a template."""
        real = os.path.realpath(path)
        return next((place for place, own in self.templates.items() if os.path.realpath(own) == real), None)

    def loaded(self) -> Self:
        """Itself, with the templates read once and for all."""
        for path in (*self.templates.values(), *self.files.values()):
            path.stat()
        _ = self._decoded, self.cuts_numbers
        return self

    def sources(self) -> set[Path]:
        inner = (
            file
            for place, path in self.files.items()
            for file in (path.rglob("*") if path.is_dir() else ())
            if place / file.relative_to(path) not in self._outputs
        )
        return set(filter(Path.is_file, (*self.templates.values(), *self.files.values(), *inner)))

    def write(self, run: Path, values: Values) -> None:
        try:
            for place in (*self.files, *self.templates):
                (run / place).parent.mkdir(parents=True, exist_ok=True)
            for place, path in self.files.items():
                copy: Any = functools.partial(shutil.copytree, dirs_exist_ok=True) if path.is_dir() else shutil.copy
                copy(path, run / place)
            for place in self._outputs:
                (run / place).unlink(missing_ok=True)
            for place, own in ({place: place for place in self.templates} | self.copied_templates).items():
                text, encoding = self._decoded[own]
                (run / place).unlink(missing_ok=True)  # a copy may be read-only
                (run / place).write_bytes(fill(text, values, is_deck=True)[0].encode(encoding))
                if text.startswith("#!") or os.access(self.templates[own], os.X_OK):
                    mode = (run / place).stat().st_mode
                    with contextlib.suppress(OSError):  # a share may have no modes
                        (run / place).chmod(mode | (mode & 0o444) >> 2)
        except OSError as error:
            raise SetupError(f"the solver's input could not be written to {run}: {error}") from None


def _paths(name: str, given: Paths, folder: Path) -> list[Path]:
    paths: Any = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(path, str | os.PathLike) and os.fspath(path) for path in paths):
        raise TypeError(f"{name} must be the name of a file, or a list of names, not {given!r}")
    return [Path(os.path.normpath(folder / path)) for path in paths]
