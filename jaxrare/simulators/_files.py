"""The files that a model reads, as far as its text names them."""

import contextlib
import hashlib
import itertools
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxrare.io._text import decode

_SCRIPTS = ".py", ".sh", ".bash", ".bat", ".pl", ".rb", ".tcl", ".jl", ".m", ".r", ".js", ".lua", ".cmd", ".ps1"
_INCLUDE = re.compile(r"^[ \t]*[.*#/$`]?(?:include|inc|lib|input|source)\b.*", re.IGNORECASE | re.MULTILINE)
_SEARCHED = 200_000  # characters of a file in which any word may name a file. Beyond them only includes do
_LARGEST = 2**28  # bytes. A larger file is known by its size and time, since reading it is slow
_HEAD = 4096  # bytes from which a file's encoding is guessed
_PIECE = 2**22  # characters that are in memory at once


def text_digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def file_digest(path: Path) -> str:
    try:
        if (status := path.stat()).st_size > _LARGEST:
            return f"{status.st_size} bytes at {status.st_mtime_ns}"
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError:
        return "unreadable"


def pieces(path: Path) -> Iterator[str]:
    """A file's text, some megabytes of whole lines at a time."""
    with path.open("rb") as binary:
        is_wide = (encoding := decode(binary.read(_HEAD))[1]).startswith(("utf-16", "utf-32"))
    with path.open(encoding=encoding if is_wide else "latin-1", errors="replace", newline="") as file:
        while text := file.read(_PIECE) + file.readline():
            yield text if is_wide else decode(text.encode("latin-1"))[0]


def is_script(path: Path) -> bool:
    return path.suffix.lower() in _SCRIPTS


def existing(names: Iterable[str], folders: Iterable[Path]) -> set[Path]:
    paths = {os.path.normpath(os.path.join(folder, name)) for folder in set(folders) for name in names}
    return {Path(path) for path in paths if os.path.isfile(path) and not path.startswith(("/proc/", "/sys/"))}


def named_in(roots: Iterable[Path], folder: Path) -> tuple[set[Path], set[Path]]:
    """The files that these include or call, to any depth, and the others that any of them mention."""
    included: set[Path] = set()
    waiting, mentioned = list(roots), set()
    while waiting:
        path = waiting.pop()
        texts, folders = text_of(path), (folder, path.parent)
        words = set(_words((first := next(texts, ""))[:_SEARCHED], folder))
        modules = {word.replace(".", "/") + path.suffix for word in words} if is_script(path) else set()
        mentioned |= (named := existing(words | modules, folders))
        lines = [line for text in itertools.chain([first], texts) for line in _INCLUDE.findall(text)]
        includes = existing(set(_words("\n".join(lines), folder)), folders)
        new = {*includes, *filter(is_script, named)} - included
        included |= new
        waiting += new
    return included, mentioned - included


def text_of(path: Path) -> Iterator[str]:
    """A file's text in `pieces`, and nothing for a binary file."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        if "\0" not in decode(file.read(_HEAD))[0]:
            yield from itertools.islice(pieces(path), _LARGEST // _PIECE)


def _words(text: str, folder: Path) -> Iterator[str]:
    quoted = re.findall(r"""["']([^"'\n]+)["']""", text)
    for word in {*re.split(r"""[\s"'=,;()<>|]+""", text), *quoted}:
        if len(word) < 1000 and not re.fullmatch(r"[-+\d.eEdD]*", word):
            yield word.replace("{study}", str(folder))
            yield from re.findall(r"^(?:\$.*?|\{run\})?/(.+)", word)  # after a variable, as in $HERE/mesh.inp
