"""The members behind a command's ``take``, from a journal's runs. They are of use if every run has as many, and
they are no harder to predict than the output itself.
"""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from jaxrare._engine.start import MAX_CALLS
from jaxrare._engine.validation import Question
from jaxrare.io._journal import Journal, Run
from jaxrare.problem._takes import Takes, pooled

_PLAIN = "max", 1
_SPARE_RUNS, _MOST_JUDGED = 5, 128  # with fewer runs beyond the inputs the comparison is chance. Many add nothing to it
_WORSE = (
    2.5  # bars and stress fields err about as much as their maximum or less, and a sharp resonance 4 to 300 times more
)


def _kinds(runs: Iterable[Run], name: Any) -> Iterable[tuple[str, int]]:
    """The take and the count of members of one output, in each run in which that did not fail."""
    for run in runs:
        if math.isfinite(run.numbers.get(name, math.nan)):
            members = (run.members or {}).get(name)
            yield (members.take, len(members.numbers)) if members else _PLAIN


def worth_keeping(run: Run, journal: Journal) -> Run:
    """Without the members that no surrogate could use, since they are most of a journal's size."""
    if not run.members or len(journal.runs) >= MAX_CALLS:
        return run._replace(members=None)

    def fits(name: Any) -> bool:
        own = next(iter(_kinds([run], name)))
        return next(iter(_kinds(reversed(journal.runs.values()), name)), own) == own

    return run._replace(members={name: members for name, members in run.members.items() if fits(name)} or None)


def takes_of(asked: Question, runs: Collection[Run]) -> Takes | None:
    """Those that this question can learn through. An adjoint gives no gradient of a member."""
    if not asked.method._keeps_responses or asked.method._keeps_gradients or asked.task.noise is not None:
        return None
    earlier = asked.earlier_members and asked.earlier_members[0]
    if not (runs := [run for run in runs if run.worked]):
        return earlier
    names, reader = tuple(runs[0].numbers), asked.goal.reader
    needed = reader.names if reader and reader.names and not asked.task.reads else names
    if not any(run.members for run in runs) or any(run.numbers.keys() != set(names) for run in runs):
        return None
    seen = [set(_kinds(runs, name)) if name in needed else set() for name in names]
    takes = Takes(names, *zip(*(kinds.pop() if len(kinds) == 1 else _PLAIN for kinds in seen), strict=True))
    is_of_use = len(names) < sum(takes.counts) and (takes == earlier or not asked.has_start)
    return takes if is_of_use else None


def harder_than_their_output(runs: Collection[Run], takes: Takes) -> list[Any]:
    """The outputs whose peak moves along time or frequency: each member rises and falls, and the peak is smooth."""
    names = []
    for name, kind, count in zip(*takes, strict=True):
        own = [run for run in runs if math.isfinite(run.numbers.get(name, math.nan))]
        x = np.array([run.x for run in own])
        if count > 1 and np.count_nonzero(np.ptp(x, axis=0)) + _SPARE_RUNS <= len(own) <= _MOST_JUDGED:
            members = members_of(own, Takes((name,), (kind,), (count,)))
            ranked = {"max": np.positive, "min": np.negative, "max-abs": np.abs}[kind]
            y, residuals = ranked(members).max(axis=1), _leave_one_out(x)
            through_members = ranked(members - residuals(members)).max(axis=1) - y
            moves = len(set(ranked(members).argmax(axis=1))) > 2
            names += [name] * bool(moves and np.abs(through_members).sum() > _WORSE * np.abs(residuals(y)).sum())
    return names


def _leave_one_out(x: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """From outputs to their residuals under one rough kriging, a plane and a little curvature, that needs no fit."""
    x = x[:, np.ptp(x, axis=0) > 0]
    v = (x - x.mean(axis=0)) / (x.std(axis=0) * x.shape[1] ** 0.5)
    curved = np.exp(-cdist(v, v, "sqeuclidean") / 8)
    precision = np.linalg.inv(100 + v @ v.T + 0.1 * curved + 1e-6 * np.eye(len(v)))
    return lambda y: (precision / np.diag(precision)[:, None]) @ (y - y.mean(axis=0))


def members_of(runs: Sequence[Run | None], takes: Takes) -> np.ndarray:
    """(runs, members), with NaN for those of an output that failed."""

    def row(run: Run | None, name: Any, size: int) -> Any:
        if run and size > 1 and (members := (run.members or {}).get(name)):
            return pooled(members.numbers, members.take)
        return np.full(size, run.numbers.get(name, np.nan) if run else np.nan)

    outputs = list(zip(takes.names, takes.sizes, strict=True))
    return np.array([np.hstack([row(run, *output) for output in outputs]) for run in runs])
