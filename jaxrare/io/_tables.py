"""The one reader and the one writer of tables."""

import contextlib
import csv
import io
import math
import os
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np

from jaxrare.io._summaries import doubtful_rows, odd_rows, summary_rows, with_their_blocks, worded_rows
from jaxrare.io._text import decode, parse_number

_FAILED = {"failed", "fail", "error", "na", "n/a", "#n/a", "#num!", "#div/0!", "#value!"}
_MISSING = {"na", "n/a", "n.a.", "n.a", "#n/a", "#nv", "nan", "null", "none", "missing", "nd", "n.d.", "?"}
_MISSING |= {"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}"}
_UNIT = r"\s*(?:\([^()]*\)|\[[^\[\]]*\]|\{[^{}]*\})|(?:\s+in\s+|\s+/\s*|,\s+)\S+"
_SUMMARIES = {"total", "sum", "mean", "average", "median", "min", "max", "sd", "std", "stdev", "count"}
_COMMENT = re.compile(r"```|#(?![A-Z/]+0?[!?]$|N/A$|\d|##+$)")  # not a spreadsheet's error, nor a label such as #1
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:\{0}\d{{3}})+"


class Table(NamedTuple):
    """Cells by the names that were asked for."""

    path: Path
    lines: list[int]
    cells: dict[str, list[str]]
    delimiter: str

    def numbers(self, name: str, *, failures: bool = False, blanks: bool = False) -> np.ndarray:
        """A column. ``failures`` admits NaN, infinities and words such as "failed". ``blanks`` admits missing ones."""
        own = _sure_marks(self.cells[name])
        marks, values = own or self._decimal_marks(), []
        for line, cell in zip(self.lines, self.cells[name], strict=True):
            try:
                missing = (blanks and _is_missing(cell)) or (failures and cell.casefold() in _FAILED)
                values.append(math.nan if missing else _number(cell, marks, bool(own)))
                if not (missing or failures or math.isfinite(values[-1])):
                    raise ValueError(f"{cell!r} is not a finite number")
            except ValueError as error:
                fault = error if cell else "the cell is empty"
                raise ValueError(f"{self.path}, line {line}, column {name!r}: {fault}") from None
        return np.array(values)

    def _numbers_or_nan(self, name: str) -> np.ndarray:
        own = _sure_marks(self.cells[name])
        marks, values = own or self._decimal_marks(), np.full(len(self.lines), np.nan)
        for row, cell in enumerate(self.cells[name]):
            with contextlib.suppress(ValueError):
                values[row] = _number(cell, marks, bool(own))
        return values

    def _rows(self, kept: Any) -> "Table":
        cells = {key: list(compress(column, kept)) for key, column in self.cells.items()}
        return self._replace(lines=list(compress(self.lines, kept)), cells=cells)

    def where_filled(self, *names: str) -> "Table":
        return self._rows([any(self.cells[name][row] for name in names) for row in range(len(self.lines))])

    def _decimal_marks(self) -> set[str]:
        """The decimal marks that the table's cells prove to be in use."""
        cells = [cell for column in self.cells.values() for cell in column]
        may_have_commas = self.delimiter == ";" or any("," in cell for cell in cells)
        return _sure_marks(cells) or (set() if may_have_commas else {"."})


def _is_missing(cell: str) -> bool:
    return not cell or cell.casefold() in _MISSING


def _squeezed(cell: str) -> str:
    """Without spaces or apostrophes between thousands."""
    cell = re.sub(r"(?<=\d)[\s'\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(?!\d))", "", cell)
    return cell.replace("\N{MINUS SIGN}", "-")


def _sure_mark(cell: str) -> str | None:
    marks = re.findall("[.,]", cell) if re.fullmatch(r"[-+\d.,eEdD]+", cell) else []
    return marks[-1] if marks and not re.fullmatch(_GROUPED.format(marks[-1]), cell) else None


def _sure_marks(cells: list[str]) -> set[str]:
    return {mark for cell in cells if (mark := _sure_mark(_squeezed(cell)))}


def _number(cell: str, marks: set[str], from_own_column: bool) -> float:
    """Other columns may be in another style, so they are no evidence that a mark separates thousands."""
    cell = _squeezed(cell)
    if not re.fullmatch(r"[-+\d.,eEdD]*[.,][-+\d.,eEdD]*", cell):
        return parse_number(cell)
    mark = _sure_mark(cell) or (next(iter(marks)) if len(marks) == 1 else None)
    if mark is None or not (mark in cell or from_own_column):
        raise ValueError(
            f"{cell!r} is ambiguous: is that a decimal mark or a thousands separator? Save it with more decimals"
        )
    whole, _, fraction = cell.partition(mark)
    separator = "," if mark == "." else "."
    if separator in whole and not re.fullmatch(_GROUPED.format(separator), whole):
        raise ValueError(f"{cell!r} is not a number")
    return parse_number(f"{whole.replace(separator, '')}.{fraction}" if mark in cell else whole.replace(separator, ""))


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).strip().removeprefix("'").split())


def _positions(row: list[str], name: str, others: Iterable[str]) -> list[int]:
    """Letter case matters only where it tells two columns apart, and so does a unit after the name."""
    cells, wanted = [_plain(cell) for cell in row], _plain(name)
    if wanted in cells:
        return [i for i, cell in enumerate(cells) if cell == wanted]
    taken = {_plain(other) for other in others if other != name}
    bare = [cell if cell in taken else re.sub(f"(?:{_UNIT})$", "", cell) for cell in cells]
    for texts, fold in (cells, str.casefold), (bare, str), (bare, str.casefold):
        if found := [i for i, text in enumerate(texts) if fold(text) == fold(wanted) and text not in taken]:
            return found
    return []


def read_measurements(path: str | os.PathLike[str], name: str, *, any_name: bool) -> np.ndarray:
    """One column, less its missing values. With ``any_name``, a file's only column may have another header."""
    table = read_table(path, [name], any_name=any_name)
    values = table.numbers(name, blanks=True)
    if marked := list(compress(table.lines, [bool(cell) and _is_missing(cell) for cell in table.cells[name]])):
        warnings.warn(f"{path}: the measurement is missing on {_in_words(marked)}, and left out", stacklevel=1)
    if np.isnan(values).all():
        raise ValueError(f"{path} has a header and no measurements under it")
    if doubtful := list(compress(table.lines, doubtful_rows(values))):
        warnings.warn(
            f"{path}: read as data, though far from the rest and much like their sd, count or sum: "
            f"{_in_words(doubtful)}. If that is a summary, delete it",
            stacklevel=1,
        )
    return values[~np.isnan(values)]


def _in_words(lines: list[int]) -> str:
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:12]))}" + " and more" * (len(lines) > 12)


def read_table(
    path: str | os.PathLike[str], required: Sequence[str], optional: Sequence[str] = (), *, any_name: bool = False
) -> Table:
    """Read the named columns. The header is the first row that has all the required ones. One column needs none."""
    path, names = Path(path), [*required, *optional]
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a spreadsheet's own file. Save it as CSV")
    text = decode(data)[0].rstrip("\x1a")
    for marks in ",;\t|", " ":  # spaces come last, or a title that mentions a column would pass for the header
        if parses := [(mark, rows) for mark in marks if (rows := _from_header(text, mark, required, names))]:
            break
        if len(names) == 1 and (rows := _only_column(text, any_name)):
            parses = [("\t", [(rows[0][0] - 1, names), *rows])]
            break
    else:
        first = next((line for line in text.splitlines() if line.strip()), None)
        begins = f"It begins {first[:80]!r}" if first else "It is empty"
        raise ValueError(f"{path} has no header row with the columns {', '.join(required)}. {begins}")
    # With one column any delimiter finds the header, and a comma in the rows is then a decimal mark.
    delimiter, ((_, header), *rows) = max(parses, key=lambda item: (len(item[1][0][1]), item[0] == "\t"))
    places = {name: _positions(header, name, names) for name in names}
    if len(rows) > 1 and _holds_units(rows[0][1], [places[name][0] for name in required]):
        rows = [(line, row) for line, row in rows if row != rows[0][1]]
    rows = [(line, row) for line, row in rows if row != header]
    for line, row in rows:
        if fault := _fault(row, header, delimiter):
            raise ValueError(f"{path}, line {line} {fault}")
    for name, found in places.items():
        if len(found) > 1:
            raise ValueError(f"{path} has {len(found)} columns named {name!r}. Keep one")
    cells = {name: [row[at[0]] if at[0] < len(row) else "" for _, row in rows] for name, at in places.items() if at}
    table = Table(path, [line for line, _ in rows], cells, delimiter)
    return _without_summaries(table, [row for _, row in rows], {name: places[name][0] for name in required})


def _holds_units(row: list[str], wanted: list[int]) -> bool:
    """Whether a row is one of units: it has no number, even such as "<800", and no missing value where wanted."""
    if any(re.search(r"^#|(?:^|[\s<>=~\u2248\u2264\u2265])(?!1/|10\^)[-+\u2212.,]*\d", cell) for cell in row):
        return False
    cells = [row[at] for at in wanted if at < len(row) and row[at] and (row[at] != "-" or len(row) == 1)]
    return not any(_is_missing(cell) or cell.casefold().lstrip("+-") in (*_FAILED, "inf") for cell in cells)


def _only_column(text: str, any_name: bool) -> list[tuple[int, list[str]]]:
    """The rows of a file that is one column of numbers, from the first number on. Empty if it may have two."""
    lines = [(line, cell.strip(" \t,;")) for line, cell in enumerate(text.splitlines(), 1)]
    lines = [(line, cell) for line, cell in lines if cell and not _COMMENT.match(cell)]
    digits = [bool(re.fullmatch(r'"?[-+\u2212]?[.,]?\d[-+\d.,eEdD\s\']*"?', cell)) for _, cell in lines]
    if not any(digits):
        return []
    titles, rows = lines[: digits.index(True)], lines[digits.index(True) :]
    if not all(_is_missing(cell) for _, cell in titles) and not (
        any_name and not re.search(r"[;\t]|,\S", titles[-1][1])
    ):
        return []
    starts = [re.match(r"\d+(?=[, ])|", cell)[0] for _, cell in rows]  # type: ignore[index]
    is_numbered = all(starts[:3]) and np.all(np.diff([int(start) for start in starts if start]) == 1)
    if is_numbered or any(re.search(r'^(?!")(.*[;\t]|.*,.*[.,]|.*\..*\d +[-\d])', cell) for _, cell in rows):
        return []
    return [(line, [cell.strip('"')]) for line, cell in rows]


def _without_summaries(table: Table, rows: list[list[str]], columns: dict[str, int]) -> Table:
    found, after_gap = np.zeros(len(rows), bool), np.diff(table.lines, prepend=0) > 1
    after_gap &= after_gap.mean() < 0.3 if rows else False
    for name, column in list(columns.items())[-2:]:
        values, odd = table._numbers_or_nan(name), odd_rows(rows, column)
        found |= summary_rows(values, odd, after_gap)
    for line, row in compress(zip(table.lines, rows, strict=True), ~found):
        if row[0].casefold().rstrip(":") in _SUMMARIES:
            raise ValueError(f"{table.path}, line {line} is a summary of the other rows. Delete it")
    if lines := list(compress(table.lines, found)):
        warnings.warn(
            f"{table.path}: left out as a summary of the other rows, such as their mean: {_in_words(lines)}. "
            "If that is data, move it up among the others",
            stacklevel=1,
        )
    labels = [["" if _is_missing(cell) or cell.casefold() in _FAILED else cell for cell in row] for row in rows]
    worded = worded_rows(labels, min(columns.values()), len(table.cells) == 1)
    worded = with_their_blocks(worded, odd) & np.isfinite(values) & ~found
    if lines := list(compress(table.lines, worded)):
        warnings.warn(
            f"{table.path}: left out, since a word stands where the other rows have a number: {_in_words(lines)}. "
            "If that is data, label it as the others",
            stacklevel=1,
        )
    return table._rows(~found & ~worded)


def _fault(row: list[str], header: list[str], delimiter: str) -> str | None:
    if any("\n" in cell and cell.count(delimiter) >= len(header) - 1 > 0 for cell in row):
        return "ends a quoted cell that has swallowed other rows. Close its quote"
    if len(row) > len(header):
        return "has more cells than the header. With decimal commas, separate cells by semicolons"
    if delimiter == " " and len(row) < len(header):
        return "has fewer cells than the header, and spaces do not show which is missing"
    return None


def _from_header(
    text: str, delimiter: str, required: Sequence[str], names: Sequence[str]
) -> list[tuple[int, list[str]]]:
    """The rows that hold something, with their line numbers, from the header on."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows: list[tuple[int, list[str]]] = []
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if rows and cells and not _COMMENT.match(cells[0]):
                rows.append((reader.line_num, cells))
            elif cells and not rows:
                # NumPy writes its header as a comment.
                header = (
                    cells[1:] if delimiter == " " and cells[0] == "#" else [cells[0].removeprefix("# "), *cells[1:]]
                )
                if delimiter == " ":  # a unit in brackets is no column of its own
                    header = [cell for cell in header if not re.fullmatch(r"\(.*\)|\[.*\]", cell)]
                rows += [(reader.line_num, header)] * all(_positions(header, name, names) for name in required)
    except csv.Error:
        return []
    return rows


def write_table(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Numbers go out at full precision. An apostrophe keeps text that looks like a formula or a number as text."""

    def guarded(cell: Any) -> Any:
        return "'" + cell if isinstance(cell, str) and re.match(r"[=+\-@'\d.\s]", cell) else cell

    csv.writer(file, lineterminator="\n").writerows(map(guarded, row) for row in (header, *rows))
