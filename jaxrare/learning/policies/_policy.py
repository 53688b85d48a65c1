"""The protocol of a policy, and the queue in which all policies' runs wait for the next batch."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrare._core.compilation import compiled_with
from jaxrare._core.numerics import as_float, as_int, pad_rows
from jaxrare._core.shapes import Count, Flag, Key, Mask, Points
from jaxrare.learning._iteration import Check, Iteration
from jaxrare.problem._runs import Runs
from jaxrare.problem._status import Status
from jaxrare.problem._task import Task


class Proposal(NamedTuple):
    """The runs that a policy asks for, and what it has found.

    Attributes:
        u: points of shape (n, d), best first. Those that were run before are dropped.
        count: ask for only the first so many. It may be traced, or a flag for one point. None for all.
        fills: by default the runs are required: they come first, and the study does not stop while any is left. If this
            is true, they only take the place of the acquisition's runs.
        blocks_stopping: the study may not stop now, even if no run is required.
        notes: (n, k) numbers, such as predictions. The loop files them by the runs' ids, and gives them back in `Past`.
        status: a `jaxrare.Status` to end with, in place of ``CONVERGED``, if the study ends now.
        ends: end the study now.
        check: replaces the stopping criterion's `Check`, for later policies too.
        correction: of the estimate, as `Verification` gives it.
    """

    u: Points
    count: Any = None  # type: ignore[assignment]
    fills: Any = False
    blocks_stopping: Any = False
    notes: Any = None
    status: Any = Status.CONVERGED.value
    ends: Any = False
    check: Check | None = None
    correction: Any = None


class Past(NamedTuple):
    """For each row of ``iteration.runs``: whether this policy asked for it, and its notes on it, or NaN."""

    own: Mask
    notes: Float[Array, "n k"]


class Policy:
    """A reason to make runs, beside the acquisition's. A subclass defines `propose`.

    Attributes:
        is_local: in `optimise` and `fragility`, a local policy sees the runs and gives points in the standard space of
            one design. Any other works in the space of all the runs, whose axes include the design variables.
    """

    is_local: ClassVar[bool] = True

    def propose(self, key: Key, iteration: Iteration, past: Past, rows: int) -> Proposal | None:
        """Once in each iteration. A batch has room for ``rows`` runs. None if it never applies to this study."""
        raise NotImplementedError(f"{type(self).__name__} must define propose(key, iteration, past, rows)")

    def note_size(self, task: Task) -> int:
        """How many numbers its notes on one run hold."""
        return 0

    def details(self, runs: Runs) -> dict[str, Array]:
        """Figures for the result's details."""
        return {}


class Queue(NamedTuple):
    """Points in the order in which they are to be run, and what the policies have found."""

    u: Points
    notes: Float[Array, "n k"]
    """The position of each one's policy, and then that policy's notes. NaN for the acquisition's."""
    count: Count  # type: ignore[assignment]
    required: Count
    """How many of the first must be run before the study may stop."""
    blocks_stopping: Flag
    status: Count
    ends: Flag

    def keeping(self, kept: Mask) -> "Queue":
        order, is_required = jnp.argsort(~kept, stable=True), jnp.arange(len(kept)) < self.required
        counts = as_int(kept.sum()), as_int(jnp.sum(kept & is_required))
        return Queue(self.u[order], self.notes[order], *counts, *self[4:])

    @property
    def wanted(self) -> Mask:
        return jnp.arange(len(self.u)) < self.count


def as_queue(proposal: Proposal, purpose: Any, width: int) -> Queue:
    rows = len(proposal.u)
    count = as_int(jnp.clip(as_int(rows if proposal.count is None else proposal.count), 0, rows))
    notes = jnp.full((rows, width), jnp.nan).at[:, 0].set(purpose)
    if proposal.notes is not None:
        notes = notes.at[:, 1 : 1 + proposal.notes.shape[1]].set(proposal.notes)
    found = jnp.asarray(proposal.blocks_stopping), as_int(proposal.status), jnp.asarray(proposal.ends)
    return Queue(as_float(proposal.u), notes, count, as_int(jnp.where(proposal.fills, 0, count)), *found)


def joined(queues: Sequence[Queue], rows: int) -> Queue:
    """The required runs of each queue in turn, and then their others, as far as they fit."""
    u, notes = (jnp.concatenate([queue[part] for queue in queues]) for part in (0, 1))
    ranks = [sum(np.arange(len(queue.u)) >= end for end in (queue.required, queue.count)) for queue in queues]
    order = jnp.argsort(jnp.concatenate(ranks), stable=True)[:rows]  # type: ignore[arg-type]
    count, required, blocks, status, ends = (jnp.stack(parts) for parts in zip(*(q[2:] for q in queues), strict=True))
    counts = (as_int(jnp.minimum(part.sum(), rows)) for part in (count, required))
    return Queue(
        pad_rows(u[order], rows), pad_rows(notes[order], rows), *counts, blocks.any(), status.max(), ends.any()
    )  # type: ignore[call-arg]


@compiled_with(static=("rows", "dimension", "width"))
def queue_of(proposals: dict[int, Proposal], rows: int, dimension: int, width: int) -> Queue:
    """From each policy's proposal, by its position."""
    queues = [as_queue(proposal, purpose, width) for purpose, proposal in proposals.items()]
    return joined(queues or [as_queue(Proposal(jnp.zeros((1, dimension)), 0), jnp.nan, width)], rows)
