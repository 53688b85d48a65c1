"""Which runs to repeat as a check of the model, and whether they came out the same."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrare._engine.validation import Question
from jaxrare.io._journal import Run
from jaxrare.problem._task import system_margins
from jaxrare.simulators._returned import answers, columns_of, read

_REPEATS = 5  # few, since each is an expensive run
_SAME = 1e-6  # relative, since a solver's last digits may vary from run to run
_NEAR = 0.1  # of the outputs' spread: the answer rests on the runs so close to the limit


def worth_repeating(runs: list[Run], asked: Question, may_be_mixed: bool) -> dict[Any, Run]:
    """The runs to repeat, by key. If two models may have made them, the first and the last are both chosen."""
    chosen = {}
    for run in itertools.chain([runs[0], runs[-1]] if may_be_mixed else [runs[0]], _decisive(runs, asked)):
        chosen[run.point.key] = run
        if len(chosen) == _REPEATS:
            break
    return chosen


def _decisive(runs: list[Run], asked: Question) -> Iterator[Run]:
    """The likeliest run near the limit, the deepest in the tail, and then others near it, as far apart as can be."""
    task, runs = asked.task, [run for run in runs if answers(asked.goal, run)]
    if not runs:
        return
    x, y = np.array([run.x for run in runs]), np.asarray(task._signs) * read(asked.goal, runs)
    if task.system is not None:
        y = np.asarray(system_margins(task.system, task.failed_side, task.system.scales, y)[0])
    y = np.where(np.isfinite(y), y, np.max(y, where=np.isfinite(y), initial=float(task.level)))
    limit = float(task.level)
    if task.is_quantile:  # a surrogate's later runs gather at its answer
        limit = np.median(y[len(y) * 2 // 3 :]) if asked.method._learns else np.quantile(y, limit)
    gaps = np.abs(y - limit)
    near = np.argsort(gaps)[: max(np.sum(gaps <= _NEAR * np.quantile(gaps, 0.9)), _REPEATS - 1)]
    u = np.nan_to_num(np.asarray(task.inputs.to_standard(x)), nan=1e3)
    chosen = [near[np.argmin(np.linalg.norm(u[near], axis=1))], np.argmin(y)]
    yield from (runs[row] for row in chosen)
    while len(near := np.setdiff1d(near, chosen)):
        chosen.append(near[np.argmax(np.linalg.norm(u[near, None] - u[chosen], axis=2).min(axis=1))])
        yield runs[chosen[-1]]


def difference(pairs: list[tuple[Run, Run]], runs: list[Run]) -> str | None:
    """The first difference, in words. An output that is new, or could not be read before, does not count."""
    columns = columns_of(runs)
    for old, new in pairs:
        for name, before in old.numbers.items():
            others = columns.aligned((name,)) if columns else np.zeros(1)
            slack = 1e-9 * np.median(np.abs(np.nan_to_num(others - others[0])))
            now = new.numbers.get(
                name, math.nan if not new.worked or new.numbers.keys().isdisjoint(old.numbers) else before
            )
            is_unread = math.isnan(before) and (math.isnan(now) or old.error is not None)
            if not (is_unread or math.isclose(now, before, rel_tol=_SAME, abs_tol=slack)):
                return f"a run that gave {old.y!r} now " + (f"fails ({new.error})" if new.error else f"gives {new.y!r}")
    return None
