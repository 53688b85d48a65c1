"""The members behind a command's ``take``, from a journal's runs. They are of use if every run has as many, and
they are no harder to predict than the output itself.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from jaxrare._engine.members import MOST_JUDGED, is_better_alone
from jaxrare._engine.start import MAX_CALLS
from jaxrare._engine.validation import Question
from jaxrare.io._journal import Journal, Run
from jaxrare.problem._takes import Takes, pooled

_PLAIN = "max", 1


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
    """The outputs that are better learnt alone."""

    def is_harder(name: Any, kind: str, count: int) -> bool:
        own = [run for run in runs if math.isfinite(run.numbers.get(name, math.nan))]
        if count == 1 or not 0 < len(own) <= MOST_JUDGED:
            return False
        members = members_of(own, Takes((name,), (kind,), (count,)))
        ranked = {"max": np.positive, "min": np.negative, "max-abs": np.abs}[kind]
        return is_better_alone(np.array([run.x for run in own]), members, lambda some: ranked(some).max(axis=1))

    return [output[0] for output in zip(*takes, strict=True) if is_harder(*output)]


def members_of(runs: Sequence[Run | None], takes: Takes) -> np.ndarray:
    """(runs, members), with NaN for those of an output that failed."""

    def row(run: Run | None, name: Any, size: int) -> Any:
        if run and size > 1 and (members := (run.members or {}).get(name)):
            return pooled(members.numbers, members.take)
        return np.full(size, run.numbers.get(name, np.nan) if run else np.nan)

    outputs = list(zip(takes.names, takes.sizes, strict=True))
    return np.array([np.hstack([row(run, *output) for output in outputs]) for run in runs])
