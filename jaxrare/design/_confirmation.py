"""A design's final figures: each probability, estimated as in an ordinary study, and what the limits cost."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare._core.compilation import compiled
from jaxrare._core.control import each, placeholder, until
from jaxrare._core.numerics import as_float, blank
from jaxrare.design._at_design import Fitted, Member, each_member, modes_in
from jaxrare.design._joint import Figure, at_design, each_modes_part, figure_of
from jaxrare.design._local_model import Anchor, Goal, Merits, cost_of, rounding, solve, tightened
from jaxrare.design._region import no_region, quantiles_over, region
from jaxrare.design._verdict import Site
from jaxrare.learning import Step
from jaxrare.learning.targets._design_point import design_point
from jaxrare.learning.targets._target import no_findings
from jaxrare.problem._status import NEGLIGIBLE, Status, first_status
from jaxrare.problem._task import Task

_MOST_CORRECTIONS = 4  # each is a final estimate of every event, and the first or second mostly does
_NUDGE = 0.02  # of the box: how far a correction may move the design
_BINDS = 0.1  # a constraint binds within so many e-folds of probability from its limit
_OVERSHOOT = 2.5  # tolerances by which an interval, which holds sampling error too, may reach past its limit


def no_figures(goal: Goal, size: int, task: Task) -> dict[str, Array]:
    count, width = goal.constraints, max(len(modes_in(logic)) for logic in goal.logics)
    events = {name: blank(count) for name in ("estimate", "cov", "error", "limit", "tenfold")}
    events |= {"interval": blank(count, 2), "design_point": blank(count, task.inputs.size)}
    events |= {"mode_probability": blank(count, width), "mode_interval": blank(count, width, 2)}
    events |= {"mode_share": blank(count, width), "binds": jnp.asarray(np.zeros(count, bool))}
    own = {"design": blank(size), "bounds": blank(size, 2), "cost": blank(), "cost_interval": blank(2)}
    own["alpha"] = blank() if goal.direction is None else goal.limits[-1]
    own |= no_region(goal) if size == 2 else {}
    return own | {f"events/{name}": value for name, value in events.items()} | no_findings(task)


def confirmed(
    step: Step, goal: Goal, fitted: Fitted, site: Site, sigmas: Array, status: Array
) -> tuple[dict[str, Array], Array]:
    """The final figures, and the status: ``STALLED`` if they do not bear a converged design out.

    The search's populations are small. So the design is corrected until precise estimates are just under the limits.
    """
    count, width, trusted = goal.constraints, site.anchors.scales.shape[1], status == Status.CONVERGED
    task, keys, accuracy = step.task, step.fresh_keys(1), step.parts.stop.aimed_error

    def figures_at(design: Array) -> dict[str, Array]:
        def read(member: Member, _: Any) -> dict[str, Array]:
            iteration, _ = at_design(step, keys, fitted, member, design, None)
            figure = figure_of(iteration, trusted)
            modes = None if isinstance(member.system.logic, int) else each_modes_part(iteration, figure.estimate)
            return _about_event(figure, modes, iteration.belief.modes.place, design_point(iteration), blank(width))

        return each_member(goal.logics[:count], read, None)

    def correct(state: tuple[Any, ...]) -> tuple[tuple[Any, ...], Array]:
        design, anchors, margins, *_ = state
        found = figures_at(design)
        is_right, corrected = _corrected(goal, accuracy, found["estimate"], anchors, margins, binds, sigmas)
        moved = solve(fitted, goal, corrected, design, sigmas, as_float(_NUDGE))
        return (moved.design, corrected, moved.merits.margins, design, found), is_right | ~trusted

    events: dict[str, Array] = {}
    design, anchors, binds = site.design, site.anchors, site.solution.merits.margins < _BINDS
    if count:
        start = design, anchors, site.solution.first.margins, design, placeholder(lambda: figures_at(design))
        _, anchors, _, design, events = until(correct, start, _MOST_CORRECTIONS)

    def with_tighter(e_folds: Array) -> Merits:
        return solve(fitted, goal, tightened(anchors, e_folds, 0 * e_folds), design, sigmas, as_float(1)).merits

    def quantile(member: Member, _: Any) -> Array:
        iteration, _ = at_design(step, keys, fitted, member, design, goal.limits[-1])
        return _as_cost(fitted, goal, iteration.belief.modes.scales, figure_of(iteration, trusted))

    def over_the_box(member: Member, limit: Array) -> tuple[Array, Array]:
        iteration, _ = at_design(step, keys, fitted, member, design, limit)
        return quantiles_over(keys.select, fitted, member, iteration, design)

    tighter = each(with_tighter, as_float(np.log(10) * np.eye(count + 1, count)))
    cost = None if goal.direction is None else each_member(goal.logics[-1:], quantile, None)[0]
    figures, status = _figures(fitted, goal, task, design, cost, events, tighter, binds, status, accuracy)
    if len(design) == 2:
        figures |= region(fitted, goal, *each_member(goal.logics, over_the_box, goal.limits))
    return no_figures(goal, len(design), task) | figures, status


@compiled
def _about_event(figure: Figure, modes: Any, place: Any, point: Array, padded: Array) -> dict[str, Array]:
    own = {"probability": figure.estimate[None], "interval": figure.interval[None], "share": jnp.ones(1)}
    parts = {
        f"mode_{name}": jnp.full((len(padded), *rows.shape[1:]), jnp.nan).at[: len(rows)].set(rows)
        for name, rows in (modes or own).items()
    }
    return figure._asdict() | parts | {"design_point": place.physical(point[None])[0]}


@compiled
def _corrected(
    goal: Goal, tolerance: Any, estimates: Array, anchors: Anchor, margins: Array, binds: Array, sigmas: Array
) -> tuple[Array, Anchor]:
    shares, is_aimed = estimates / goal.limits[: goal.constraints], binds & (sigmas == 0) & (estimates > 0)
    is_wrong = (shares > 1) | (is_aimed & (shares < 1 - tolerance))
    moves = is_wrong | is_aimed
    e_folds = jnp.where(moves, jnp.log(shares / (1 - tolerance / 2)), 0)
    return ~is_wrong.any(), tightened(anchors, e_folds, jnp.where(moves, margins, 0))


@compiled
def _as_cost(fitted: Fitted, goal: Goal, scales: Array, figure: Figure) -> Array:
    """The estimate, and then the ends of its interval."""
    costs = cost_of(fitted, goal, scales[0], jnp.append(figure.estimate, figure.interval))
    return jnp.hstack([costs[0], jnp.sort(costs[1:]), figure.unknown])


@compiled
def _figures(
    fitted: Fitted,
    goal: Goal,
    task: Task,
    design: Array,
    cost: Array | None,
    events: dict[str, Array],
    tighter: Merits,
    binds: Array,
    status: Array,
    tolerance: Any,
) -> tuple[dict[str, Array], Array]:
    box, limits, events = fitted.family.box, goal.limits[: goal.constraints], dict(events)
    unknown = jnp.append(
        events.pop("unknown", limits), 0 * goal.limits[goal.constraints :] if cost is None else cost[3]
    )
    cheap = goal.cheap(*box.values(design))
    cost = jnp.full(3, cheap[0]) if cost is None else cost
    tenfold = jnp.where(tighter.is_feasible, cost[0] + jnp.maximum(tighter.cost - tighter.cost[-1], 0), jnp.inf)
    holds = jnp.isfinite(cost[0]) & jnp.all(cheap[1:] > -rounding() * goal.spreads[1:])
    if events:
        highest = limits * (1 + _OVERSHOOT * tolerance)
        holds &= jnp.all((events["estimate"] <= limits) & (events["interval"][:, 1] <= highest))
        events["interval"] = jnp.clip(events["interval"] - jnp.outer(unknown[: len(limits)], jnp.array([1, 0])), 0)
    is_answered = (status == Status.CONVERGED) | (status == Status.NO_FEASIBLE_DESIGN)
    status = first_status(
        (is_answered & jnp.any(unknown > NEGLIGIBLE * goal.limits), Status.FAILED_CALLS),
        ((status == Status.CONVERGED) & ~holds, Status.STALLED),
        otherwise=status,
    )
    events |= {"limit": limits, "tenfold": tenfold[:-1], "binds": binds}
    own = {"design": box.values(design), "bounds": jnp.column_stack([box.low, box.high])}
    own |= {"cost": cost[0], "cost_interval": cost[1:3]}
    findings = fitted.findings(task)
    return own | {f"events/{name}": value for name, value in events.items()} | findings, status
