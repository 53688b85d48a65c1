"""Whether a result given as ``start`` is of this black box, at the cost of as few runs as can be."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrare._engine.formula import AtTheMedian
from jaxrare._engine.start import MAX_CALLS
from jaxrare._engine.validation import Question
from jaxrare.io._journal import Journal, Point, Run
from jaxrare.simulators._files import file_digest
from jaxrare.simulators._fingerprint import fingerprint
from jaxrare.simulators._formula import values_of
from jaxrare.simulators._returned import answers, read

_LATEST: deque[tuple[Any, list[Run]]] = deque(maxlen=32)
"""The model and the runs of each of this process's last studies. Forgetting one only costs a few repeated runs."""


def remember(model: Any, runs: list[Run]) -> None:
    if len(runs := list({run.point.key: run for run in runs}.values())) <= MAX_CALLS:
        _LATEST.append((_identity(model), runs))


def require_own_start(
    asked: Question,
    journal: Journal,
    model: Any,
    params_at: Callable[[Point], str | None],
    repeat: Callable[[list[Point]], list[Run]],
) -> list[Run]:
    """Raise if the model now gives other outputs. It returns the runs of this model that are worth remembering."""
    if (witnesses := asked.witnesses) is None or not np.isfinite(witnesses.values).any():
        return []
    identity, points = _identity(model), [Point(tuple(row)) for row in np.asarray(witnesses.x, float).tolist()]
    remembered = {Point(run.x).key: run for other, runs in _LATEST if other == identity for run in runs}
    wanted = [remembered[point.key] for point in points if point.key in remembered]
    own = [run for run in wanted if run.params == params_at(run.point) != "unreadable"]
    known = {Point(run.x).key: run for run in [*own, *journal.successes()] if answers(asked.goal, run)}
    if missing := [point for point in dict.fromkeys(points) if point.key not in known]:
        known |= {run.point.key: run for run in repeat(missing)}
    runs = [known[point.key] for point in points]
    if isinstance(asked.goal.reader, AtTheMedian) and asked.earlier_outputs:  # a Composite's are its model's outputs
        witnesses.agree_with(values_of(runs, asked.earlier_outputs.names))
    else:
        witnesses.agree_with(read(asked.goal, runs))
    return [*remembered.values(), *known.values()]


def _identity(model: Any) -> Any:
    parts = fingerprint(model)
    return parts.code or object(), {path: file_digest(path) for path in parts.sources | parts.mentioned}
