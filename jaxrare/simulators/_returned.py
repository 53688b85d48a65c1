"""What a black box returned, as the journal keeps it and as a question reads it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrare._engine.validation import Goal
from jaxrare.io._journal import Point, Run
from jaxrare.problem._outputs import SAY_WHICH, Columns


def per_run(returned: Any, count: int | None, by_name: bool = True) -> list[Any]:
    """A `Run.y` for each of ``count`` runs that were returned together, or for one that came alone.

    Unless the question asks ``by_name``, a pandas object or a named tuple is only its numbers.
    """
    returned = _without_text(returned._asdict() if by_name and hasattr(returned, "_asdict") else returned)
    has_names = hasattr(returned, "keys") and all(isinstance(name, str) for name in returned.keys())  # noqa: SIM118
    if not isinstance(returned, Mapping) and not (by_name and has_names):
        returned = _as_array(returned, count)
        if returned.size == (count or 1):
            return returned.astype(float).ravel().tolist()
    names, values = Columns.of(returned, count)
    rows = np.asarray(values, float).reshape(-1, len(names)).tolist()
    return [tuple(row) if isinstance(names[0], int) else dict(zip(names, row, strict=True)) for row in rows]


def _without_text(returned: Any) -> Any:
    """None is an output that failed, and text in a dict is a note that is no output."""
    if not isinstance(returned, Mapping):
        return _none_as_nan(returned)
    kept = {name: value for name, value in returned.items() if np.asarray(value).dtype.kind not in "US"} or returned
    return {name: _none_as_nan(value) for name, value in kept.items()}


def _none_as_nan(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_none_as_nan, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return _none_as_nan(value.tolist())
    return np.nan if value is None else value


def _as_array(returned: Any, count: int | None) -> np.ndarray:
    values = np.asarray(returned)
    if values.dtype.kind not in "fiub" or values.size == 0 or (count and values.size % count):
        found = f"shape {values.shape}" if values.dtype.kind in "fiub" else repr(returned)[:80]
        raise ValueError(
            f"the model must return one scalar for each point ({count or 1} here), or a dict or a vector of "
            f"them, and it returned {found}"
        )
    if not (isinstance(returned, tuple) and count and values.ndim == 2 and values.shape[1] == count):
        return values
    if len(values) == count > 1:
        raise ValueError(
            "a tuple of as many columns as points could be rows too. Give a dict, or an array (n, outputs)"
        )
    return values.T


def answers(goal: Goal, run: Run) -> bool:
    """False for a run that worked and does not hold what the question reads. It is then as good as not made."""
    if goal.reader is None:
        return not (run.worked and isinstance(run.y, dict | tuple))
    if not run.worked or not callable(goal.reader.wanted):
        return not run.worked or run.numbers.keys() >= set(goal.reader.names)
    try:
        return read(goal, [run]) is not None
    except ValueError:
        return False


def columns_of(runs: Sequence[Run | None]) -> Columns | None:
    """A row for each run, of the outputs that all have. NaN for one that failed, and None if they all did."""
    numbers = [run.numbers if run and run.worked else {} for run in runs]
    kinds = list({tuple(row): row for row in numbers if row}.values()) or [{}]
    if not (names := tuple(name for name in kinds[0] if all(name in kind for kind in kinds))):
        return None
    return Columns(names, np.array([[row.get(name, np.nan) for name in names] for row in numbers]))


def read(goal: Goal, runs: Sequence[Run | None]) -> np.ndarray:
    """What the question takes from each run. It raises if one that worked does not have that."""
    for run in {tuple(run.numbers): run for run in runs if run and run.worked}.values():
        if goal.reader:
            goal.reader(Columns(tuple(run.numbers), np.array(list(run.numbers.values())))._checked())
        elif isinstance(run.y, dict | tuple):
            found = f"a dict of {list(run.y)}" if isinstance(run.y, dict) else f"shape ({len(run.y)},)"
            raise ValueError(f"the model must return one scalar for each point, and it returned {found}. {SAY_WHICH}")
    if goal.reader is None:
        return np.array([np.nan if not run or isinstance(run.y, dict | tuple) else run.y for run in runs])
    if (columns := columns_of(runs)) is None:
        return np.full((len(runs), len(goal.system.outputs)) if goal.system else len(runs), np.nan)
    return goal.reader(columns)


def require_outputs(goal: Goal, names: Iterable[str]) -> None:
    """Raise unless these outputs hold what the question reads, so that a wrong name costs no run."""
    read(goal, [Run(Point(()), dict.fromkeys(names, 1.0))])


def other_names(run: Run, first: Run) -> str | None:
    """The complaint, if a run has other outputs than the first."""
    if not run.worked or run.numbers.keys() == first.numbers.keys():
        return None
    had = f"the outputs {list(first.y)}" if isinstance(first.y, dict) else f"{len(first.numbers)} in a vector"
    return f"a run returned {run.y!r}, where the first returned {had}. Every run must give the same outputs"
