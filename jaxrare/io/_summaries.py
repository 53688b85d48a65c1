"""Rows that sum up the others, such as a mean under the measurements, known by place and value in any language.

A row is suspect if its number is a statistic of the other rows, to its printed digits. Suspects are left out if real
measurements would seldom match so well. A label that is unlike the others', or a blank line above, lowers that bar.
A summary may be out of date, so a word in a column of numbers is enough by itself, and weaker signs raise a doubt.
"""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

_MOST_ROWS = 15  # in a summary, which lists only a few statistics
_LEAST_DATA = 3  # rows, below which statistics say nothing
_MOST_BLOCKS = 100  # of labelled rows that are examined, which bounds the time
_FAR = 5  # interquartile ranges from the median, where measurements seldom lie
_UNMATCHED = 30  # a factor on the chance for each row that is no statistic, since that speaks for data
_CHANCE = 1e-3  # the accepted chance that measurements pass for a summary
_LABELLED, _SET_APART, _AMID = 0.005, 0.05, 10  # factors on that chance, for the place of the rows
_TRIES = 3  # about so many statistics lie where a measurement could


def odd_rows(rows: list[list[str]], column: int) -> np.ndarray:
    """Rows with a label, to the left of the column, unlike most rows', or with no cell where most rows have one."""
    odd = np.zeros(len(rows), bool)
    for position in range(max(map(len, rows), default=0)):
        cells = [row[position] if position < len(row) else "" for row in rows]
        kinds, counts = [_kind(cell) if position < column else bool(cell) for cell in cells], Counter(cells)
        usual, count = Counter(kinds).most_common(1)[0]
        if position != column and count > len(rows) / 2 and (usual or position < column):
            odd |= [kind != usual for kind in kinds]
        is_single = np.array([counts[cell] == 1 for cell in cells])
        if position < column and usual == "text" and is_single.mean() < 0.3:  # a column of classes
            odd |= is_single
    return odd


def _kind(cell: str) -> str:
    has_digit, has_letter = (any(map(test, cell)) for test in (str.isdigit, str.isalpha))
    return ("code" if has_letter else "number") if has_digit else "text" if cell else ""


def worded_rows(rows: list[list[str]], column: int, is_alone: bool) -> np.ndarray:
    """Rows with a word in a column of numbers, or of codes such as S17, to the left of the column.

    If that column ``is_alone`` in being read, words on its right count too, but not amid the data, as remarks are.
    """
    worded = np.zeros(len(rows), bool)
    for position in range(max(map(len, rows), default=0) if is_alone else column):
        cells = [row[position] if position < len(row) else "" for row in rows]
        kinds = np.array([_kind(re.sub(r"(?<=\d)[eEdD](?=[-+]?\d)", "", cell)) for cell in cells])
        is_word = kinds == "text"
        if np.mean(kinds == "number") > 0.5:
            is_word |= [bool(re.search(r"^[^\W\d]{3}|%.*[^\W\d]", cell)) for cell in cells]  # as in "5%-Quantil"
        elif not (np.mean(kinds == "code") > 0.5 and len(set(cells)) > len(cells) / 2):
            continue
        if position > column > 0:
            is_word &= _at_the_ends(is_word | (kinds == ""))
        worded |= is_word & (position != column)
    return worded


def _at_the_ends(flags: np.ndarray) -> np.ndarray:
    """The unbroken runs of flags from the first row on, and up to the last."""
    return np.logical_and.accumulate(flags) | np.logical_and.accumulate(flags[::-1])[::-1]


def with_their_blocks(worded: np.ndarray, odd: np.ndarray) -> np.ndarray:
    """The worded rows, and the odd rows that adjoin them above or below the data."""
    blocks = np.cumsum(~(odd | worded))
    return worded | (_at_the_ends(odd | worded) & np.isin(blocks, blocks[worded]))


def doubtful_rows(values: np.ndarray) -> np.ndarray:
    """Rows near either end that lie far from the measurements, and near what a statistic of those would be."""
    doubtful, rows = np.zeros(len(values), bool), np.flatnonzero(np.isfinite(values))
    if len(rows) < 2 * _LEAST_DATA:
        return doubtful
    low, middle, high = np.quantile(values[rows], [0.25, 0.5, 0.75])
    is_far = np.abs(values - middle) > _FAR * (high - low)
    data, ends = values[rows[~is_far[rows]]], np.append(rows[:_MOST_ROWS], rows[-_MOST_ROWS:])
    spreads = data.std() / np.array([1, abs(middle) or 1, abs(middle) / 100 or 1])
    doubtful[ends] = np.isclose(values[ends, None], [*spreads, data.var(), data.sum(), len(data)], 0.3, 0).any(axis=1)
    return doubtful & is_far & (is_far.sum() <= _MOST_ROWS) & (abs(middle) > 2 * (high - low) > 0)


def summary_rows(values: np.ndarray, odd: np.ndarray, after_gap: np.ndarray) -> np.ndarray:
    """Which rows are summaries. ``values`` has NaN where a cell holds no number."""
    found, is_number = np.zeros(len(values), bool), np.isfinite(values)
    last = len(values) - np.argmax(is_number[::-1]) if is_number.any() else 0
    # Labelled rows above the data, or under each batch of it, sum up the whole or that batch.
    blocks = np.flatnonzero(np.diff(np.r_[0, odd[:last], 0])).reshape(-1, 2)[:_MOST_BLOCKS]
    for previous, (start, end) in zip(np.r_[0, blocks[:, 1]], blocks, strict=False):
        factor = _LABELLED * (1 if start == 0 or end == last else _AMID)
        chances = (_chance(values[start:end], data, False) for data in (values[previous:start], values[~odd]))
        found[start:end] = factor * min(chances) < _CHANCE
    if not found[:last].any() or not found[last - 1]:
        chance, first = min(_endings(np.where(found, np.nan, values)[:last], odd, after_gap), default=(1, last))
        found[first:last] |= chance < _CHANCE
    return found


def _endings(values: np.ndarray, odd: np.ndarray, after_gap: np.ndarray) -> Iterator[tuple[float, int]]:
    """For each place near the end at which the data could stop, the chance that the rest is data too."""
    for first in range(max(len(values) - _MOST_ROWS, _LEAST_DATA), len(values)):
        if np.isfinite(values[first]) and _chance(values[first : first + 1], values[:first], False) < np.inf:
            factor = _LABELLED if odd[first:].all() else _SET_APART if after_gap[first] else 1
            yield factor * _chance(values[first:], values[:first], factor == 1), first


def _chance(suspects: np.ndarray, data: np.ndarray, is_plain: bool) -> float:
    """The chance that measurements would match the data's statistics so well. Infinite if they do not match.

    Rows that nothing sets apart must be mostly statistics, and not only such as a measurement may well repeat.
    """
    data, suspects = data[np.isfinite(data)], suspects[np.isfinite(suspects)]
    if len(data) < _LEAST_DATA or not np.ptp(data):
        return np.inf
    mean, sd, size = data.mean(), data.std(ddof=1), len(data)
    spreads = np.array([sd, data.std()])
    computed = mean, data.sum(), np.ptp(data), *spreads, *spreads**2, sd / size**0.5
    computed += (*(spreads / abs(mean)), *(100 * spreads / abs(mean))) if mean else ()
    left = np.array([*computed, size, *np.quantile(data, [0, 0.05, 0.25, 0.5, 0.75, 0.95, 1])])
    # A spreadsheet saves what it shows, and computes from what it holds.
    hidden = min(map(_last_digit, data[:20])) / size**0.5 * np.isin(np.arange(len(left)), [0, 3, 4])
    chance, matched = 1.0, []
    for value in suspects:
        slack = _last_digit(value) / 2 + hidden + 1e-9 * abs(value)
        if (is_near := np.abs(left - value) <= slack).any():
            matched.append(index := int(np.argmax(is_near)))
            density = 1 / (2.5 * sd * (1 + ((value - mean) / sd) ** 2))  # with heavy tails, since outliers are real
            chance *= min(_TRIES * max(2 * slack[index] * density, np.mean(data == value)), 1)
            left[index] = np.nan
        elif is_plain:
            chance *= _UNMATCHED
    return chance if matched and not (is_plain and min(matched) >= len(computed)) else np.inf


def _last_digit(value: float) -> float:
    """The unit of the last printed digit. Of a whole number, at least three digits are taken to be printed."""
    digits, _, exponent = np.format_float_scientific(value, precision=14, trim="-").partition("e")
    decimals = len(digits.partition(".")[2])
    unit = 10.0 ** (int(exponent) - decimals)
    return min(unit, max(1, 10.0 ** (int(exponent) - 2))) if value else 1e-300
