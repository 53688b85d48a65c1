"""A table of a study file, whose errors name the file, the key and the fix."""

import contextlib
import difflib
import functools
import re
import tomllib
import unicodedata
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxrare.io._text import decode

_KINDS = {
    float: "a number",
    int: "a whole number",
    str: "text in quotes",
    list: "a list",
    dict: "a table",
    bool: "true or false",
}
REQUIRED: Any = object()
_DEEPEST = 20  # far more than a study needs, and well within Python's limit on recursion


class StudyError(ValueError):
    """A fault in a study file, whose message already says where it is."""


@functools.lru_cache(1000)
def folded(name: str) -> str:
    return re.sub(r"[-_\s\u0300-\u036f]", "", unicodedata.normalize("NFKD", name)).casefold()


def suggestion(word: str, choices: Collection[str]) -> str:
    close = difflib.get_close_matches(word.casefold(), choices, 1)
    return f"Did you mean {close[0]!r}?" if close else f"Use one of: {', '.join(choices)}"


def _shallow(value: Any, depth: int = 0) -> Any:
    if depth > _DEEPEST:
        raise RecursionError
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        _shallow(item, depth + 1)
    return value


class Section:
    """Keys and choices are matched whatever their letter case, accents, dashes or underscores."""

    def __init__(self, path: Path, name: str, values: dict[str, Any]) -> None:
        self.path, self.name, self.values = path, name, values

    @classmethod
    def read(cls, path: Path) -> "Section":
        text = re.sub("\r\n?", "\n", decode(path.read_bytes())[0]).rstrip("\x1a")
        try:
            return cls(path, "", _shallow(tomllib.loads(text)))
        except RecursionError:
            raise StudyError(f"{path} has lists or tables that are nested more than {_DEEPEST} deep") from None
        except tomllib.TOMLDecodeError as error:
            number = re.search(r"line (\d+)", str(error))
            line = (text.split("\n")[int(number[1]) - 1] if number else text.rstrip("\n").split("\n")[-1]).strip(" \t")
            hints = {
                "[\xa0\u2007\u202f]": "The line has a non-breaking space, which looks like a plain one. Retype it",
                "[\u2000-\u200d\u2060\u3000\ufeff]": "The line has a typographic or invisible space. Retype it",
                r"=\s*[-+]?\d+,\d": "Write decimals with a point",
                r"=\s*[-+]?(\.\d|\d+\.(\D|$))": "Write a digit on both sides of the point",
                "[\u2018-\u201e]": "Use straight quotes",
                "[\u2212\u2013]": "Retype the line: it has a typographic minus",
                r"=\s*[\d.]+\s*%": "Write a percentage as a fraction, such as 0.08",
                r'".*\\': "Put text with backslashes in single quotes",
                r"=\s*[A-Za-z]": "Put text in quotes",
            }
            hint = next((f" {fix}." for pattern, fix in hints.items() if re.search(pattern, line)), "")
            raise StudyError(f"{path} is not valid TOML: {error}: {line!r}.{hint}") from None

    def error(self, key: str, problem: str) -> StudyError:
        return StudyError(f"{self.path}: {'.'.join(filter(None, [self.name, key]))}: {problem}")

    def allow(self, *keys: str) -> None:
        for key in self.values:
            if folded(key) not in map(folded, keys):
                raise self.error(key, f"unknown key. {suggestion(key, keys)}")

    def __contains__(self, key: str) -> bool:
        return folded(key) in map(folded, self.values)

    def get(self, key: str, kind: type, default: Any = REQUIRED) -> Any:
        found = [value for name, value in self.values.items() if folded(name) == folded(key)]
        if len(found) > 1:
            raise self.error(key, "is given twice. Keep one")
        if not found and default is REQUIRED:
            raise self.error(key, f"is missing. Add it, as {_KINDS[kind]}")
        if not found:
            return default
        if kind is float and type(found[0]) is int:
            return float(found[0])
        if kind is not object and type(found[0]) is not kind:
            raise self.error(key, f"must be {_KINDS[kind]}, not {found[0]!r}")
        return found[0]

    def numbers(self, key: str) -> np.ndarray:
        """A list of numbers, or of equally long lists of them."""
        values = np.array(self.get(key, list), object)
        if not values.size or any(type(value) not in (int, float) for value in values.flat):
            raise self.error(key, f"must be a list of numbers, not {self.get(key, list)!r}")
        return values.astype(float)

    def choice(self, key: str, choices: Collection[str], default: Any = REQUIRED) -> Any:
        if key not in self and default is not REQUIRED:
            return default
        if key not in self:
            raise self.error(key, f"is missing. Add one of: {', '.join(choices)}")
        word = self.get(key, str)
        for choice in choices:
            if folded(choice) == folded(word):
                return choice
        raise self.error(key, f"{word!r} is unknown. {suggestion(word, choices)}")

    def one_of(self, *keys: str) -> str:
        given = [key for key in keys if key in self]
        if len(given) != 1:
            raise self.error("", f"give exactly one of {' and '.join(keys)}")
        return given[0]

    def table(self, key: str, default: Any = REQUIRED) -> "Section":
        return Section(self.path, ".".join(filter(None, [self.name, key])), self.get(key, dict, default))

    def tables(self, key: str) -> list["Section"]:
        """The tables written as ``[key]`` or ``[[key]]``, if any."""
        found = self.get(key, object, [])
        return [
            Section(self.path, self.name, {key: one}).table(key) for one in (found if type(found) is list else [found])
        ]

    def file(self, key: str) -> Path:
        return self._existing(key, self.get(key, str))

    def named_files(self) -> Iterator[Path]:
        """The files that this table, or one within it, names for the study to read or write."""
        for key, value in self.values.items():
            if isinstance(value, dict):
                yield from Section(self.path, key, value).named_files()
            elif folded(key) in ("data", "points", "template", "files", "start", "journal", "schedulerfile"):
                names = value if isinstance(value, list) else [value]
                yield from (self.path.parent / name for name in names if isinstance(name, str))

    def require_paths(self, key: str, *, folders: bool) -> None:
        """A name, or a list of names, of files that exist."""
        names = self.get(key, object, [])
        for name in names if isinstance(names, list) else [names]:
            if not isinstance(name, str) or not name:
                raise self.error(key, f"must be a file's name in quotes, or a list of them, not {names!r}")
            self._existing(key, name, folders)

    def _existing(self, key: str, name: str, folders: bool = False) -> Path:
        path = self.path.parent / name
        if not (path.is_file() or (folders and path.is_dir())):
            cause = "is a folder" if path.is_dir() else "does not exist"
            raise self.error(key, f"{path} {cause}. Paths start from the study file's folder")
        return path

    @contextlib.contextmanager
    def blamed(self, key: str = "") -> Iterator[None]:
        """Attribute the library's own complaints to this table."""
        try:
            yield
        except StudyError:
            raise
        except (ValueError, TypeError) as error:
            raise self.error(key, str(error)) from None
