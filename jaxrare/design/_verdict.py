"""What the search makes of its sites: whether a design has settled, whether a challenger is left, and how to go on."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare._core.compilation import compiled
from jaxrare._core.numerics import as_float, choose, take
from jaxrare.design._at_design import Fitted, modes_in
from jaxrare.design._joint import Requests, bounded, faults
from jaxrare.design._local_model import Anchor, Goal, Solution
from jaxrare.problem._status import Status, first_status

HOPE, CAUTION = 2.0, -3.5  # sd by which the surrogate is taken to err in our favour
_SLACK = 0.08, 2.0  # e-folds of probability within which a design has settled: on a sure surrogate, and on a rough one
_ROUGHLY_KNOWN = 1.0  # the stop's error below which a challenger is sought
_LEAST_DOUBT = 1e-6  # above 0, which marks an event that is surely safe
_STILL = 0.05  # of the box: an infeasible design that moves less has settled
_SPREADS, _E_FOLDS = 4, 100  # the cost's size is at most so many spreads. A quantile's spread is so many e-folds
_SETTLED, _CHEAP = 10, 5  # a move, and the price of caution, are negligible at one in so many of the cost's tolerance


class Site(NamedTuple):
    """A design with its events' anchors, the runs that they ask for, and the best design as seen from there."""

    design: Array
    anchors: Anchor
    requests: Requests
    solution: Solution
    is_settled: Array


class Outlook(NamedTuple):
    """What the best design's site shows."""

    mean: Solution
    careful: Solution
    hopeful: Solution
    bar: Array
    """The cost that a challenger must beat."""
    seeks_challenger: Array


class Standing(NamedTuple):
    passed: Array
    status: Array
    ends: Array
    needs: Array
    """For each event at the best design, and then at the challenger."""
    asked: Array
    """In the same order, whether its local policies may ask for runs."""


@compiled
def is_roughly_known(anchor: Anchor) -> Array:
    return anchor.is_safe | (anchor.error < _ROUGHLY_KNOWN)


def _size(goal: Goal, solution: Solution) -> Array:
    """The scale that ``cost_tolerance`` is a share of. A large constant in the cost does not count."""
    spread = goal.spreads[0] if goal.direction is None else _E_FOLDS * solution.prices[-1]
    return jnp.minimum(jnp.abs(solution.merits.cost), _SPREADS * spread)


@compiled
def has_settled(goal: Goal, design: Array, anchors: Anchor, found: Solution, sigmas: Array, share: Any) -> Array:
    slack = jnp.clip(jnp.nan_to_num(anchors.error) / 2 * (sigmas >= 0), *_SLACK)
    allowed = found.prices @ slack + share / _SETTLED * _size(goal, found)
    is_close = jnp.abs(found.first.cost - found.merits.cost) <= allowed
    holds = found.first.meets_cheap & jnp.all(found.first.margins > -slack[: goal.constraints])
    return jnp.where(found.merits.is_feasible, is_close & holds, jnp.abs(found.design - design).max() < _STILL)


@compiled
def outlook_from(goal: Goal, best: Site, local: Solution, tolerance: Any, share: Any) -> Outlook:
    mean, careful, hopeful = (take(local, row) for row in range(3))
    # The stopping rule leaves this much doubt in the cost anyway.
    allowed = jnp.maximum(share * _size(goal, mean), 3 * tolerance * mean.prices.sum())
    bar = jnp.where(mean.merits.is_feasible, mean.merits.cost - allowed, jnp.inf)
    is_known = is_roughly_known(best.anchors).all() | beats(careful, bar + 2 * allowed)
    return Outlook(mean, careful, hopeful, bar, is_known | ~mean.merits.is_feasible)


@compiled
def beats(solution: Solution, bar: Array) -> Array:
    return solution.merits.is_feasible & (solution.merits.cost < bar)


@compiled
def standing(
    goal: Goal, accuracy: Any, is_early: Array, fitted: Fitted, best: Site, challenger: Site, outlook: Outlook
) -> Standing:
    runs, merits, is_cost = fitted.runs, outlook.mean.merits, jnp.arange(len(goal.logics)) >= goal.constraints
    has_challenger = outlook.seeks_challenger & beats(challenger.solution, outlook.bar)

    def doubt(anchors: Anchor) -> Array:
        return jnp.where(anchors.is_safe & ~is_cost, 0, jnp.maximum(bounded(anchors.error), _LEAST_DOUBT))

    is_alone = outlook.seeks_challenger & ~has_challenger
    is_sure = is_alone & best.is_settled & jnp.all(doubt(best.anchors) < accuracy)
    # With no feasible design in sight the rule passes idly, so the search gets more runs first.
    is_hopeless = is_alone & ~(is_early & merits.meets_cheap)
    asked = is_alone & merits.is_feasible & best.is_settled & ~is_cost | (is_sure & is_cost)
    passed = jnp.where(merits.is_feasible, is_sure, is_hopeless)

    finite = jnp.isfinite(runs.modes)
    low, high = (jnp.where(finite, sign * runs.modes, jnp.inf).min(axis=0) for sign in (1, -1))
    is_flat = jnp.array([jnp.all((low == -high)[np.array(modes_in(logic))]) for logic in goal.logics]).any()
    broken = jnp.isnan(best.anchors.quantile).any() | jnp.isnan(merits.cost)
    status, ends = faults(runs, broken, is_flat)
    status = first_status(
        ((status == Status.CONVERGED) & passed & ~merits.is_feasible, Status.NO_FEASIBLE_DESIGN), otherwise=status
    )
    # The challenger's runs go to the constraints that it is least likely to meet.
    shortfall = jnp.where(is_cost, 1, jnp.exp(jnp.clip(-challenger.anchors.quantile / challenger.anchors.decay, -9, 9)))
    needs = doubt(best.anchors) - accuracy, jnp.where(has_challenger & (doubt(challenger.anchors) > 0), shortfall, -1)
    return Standing(passed, status, ends | (is_flat & ~is_early), jnp.hstack(needs), jnp.append(asked, asked & False))


@compiled
def next_start(
    goal: Goal, best: Site, challenger: Site, its_mean: Solution, outlook: Outlook, share: Any
) -> tuple[Array, Anchor, Array, Array]:
    """The design and anchors to go on from, the challenger's design, and the caution."""
    own = jnp.where(best.is_settled, best.design, best.solution.design), best.anchors
    careful, mean = outlook.careful.merits, outlook.mean.merits
    is_cheap = careful.is_feasible & (careful.cost - mean.cost < share / _CHEAP * _size(goal, outlook.mean))
    site = choose(beats(its_mean, outlook.bar), (its_mean.design, challenger.anchors), own)
    return *site, challenger.solution.design, as_float(jnp.where(is_cheap, CAUTION, 0))
