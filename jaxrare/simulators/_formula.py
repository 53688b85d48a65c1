"""A journal's runs, as a study of a formula of their outputs takes them."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare._core.numerics import as_float, blank
from jaxrare._core.shapes import Points
from jaxrare._engine.formula import runs_from
from jaxrare._engine.model import told_of
from jaxrare._engine.start import with_room
from jaxrare._engine.validation import Question
from jaxrare.io._journal import Run
from jaxrare.problem._runs import Batch, Responses, Runs
from jaxrare.simulators._gradients import gradients_of
from jaxrare.simulators._members import members_of


def values_of(runs: Sequence[Run | None], names: Sequence[Any]) -> np.ndarray:
    """(runs, names), with NaN for what a run lacks."""
    numbers = (run.numbers if run else {} for run in runs)
    return np.array([[row.get(name, np.nan) for name in names] for row in numbers])


def _responses(asked: Question, runs: Sequence[Run | None], u: Points, has_gradients: Any) -> Responses:
    reads, names = asked.task.formula.reads, asked.task.formula.members
    gradients = gradients_of(reads.inputs, runs, names, reads.project(u)) if has_gradients else None
    return Responses(as_float(members_of(runs, asked.takes) if asked.takes else values_of(runs, names)), gradients)


def through_formula(asked: Question, runs: Sequence[Run | None], batch: Batch) -> tuple[Any, ...]:
    """What a driver is told of a batch. There is no formula as long as every run has failed."""
    if asked.task.formula is None:
        shape = len(runs), *asked.task._signs.shape
        return blank(*shape), None, *[blank(*shape, asked.task.dimension)] * batch.derivative
    y, (outputs, responses), *gradients = told_of(
        asked.task, batch.u, _responses(asked, runs, batch.u, batch.derivative)
    )
    return y, (outputs, responses) if asked.method._keeps_responses else outputs, *gradients


def with_inherited(asked: Question, earlier: list[Run]) -> Runs:
    """The starting runs, and more that the study has already paid for. Unread inputs take their likeliest values."""
    if asked.task.formula is None:
        return asked.runs
    reads, runs, size = asked.task.formula.reads, asked.runs, int(asked.runs.size)
    u = reads.lift(reads.inputs.to_standard(np.array([run.x for run in earlier])))
    new = u, _responses(asked, earlier, u, asked.method._keeps_gradients)
    joined = jax.tree.map(lambda old, new: jnp.concatenate([old[:size], new]), (runs.u, runs.responses), new)
    counts = runs.size + len(earlier), runs.calls + len(earlier), runs.iterations + 1
    return with_room(runs_from(asked, *joined, *counts), asked.method._most_calls(asked.task))
