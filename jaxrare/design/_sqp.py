"""Sequential quadratic programming in the unit cube, as one JAX program (Nocedal and Wright, 2006, chapter 18).

The constraints are elastic, so a problem with no feasible point gives the one of least violation. Slopes are forward
differences, which compile to a fraction of a gradient and ask nothing of the function.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxrare._core.numerics import as_float, as_int, choose, damped_bfgs, epsilon

_MOST_EVALUATIONS = 50  # the next iteration of the study goes on from where this search ends
_BARRIER_STEPS = 30  # each aims at a tenth of the last barrier
_BACKTRACK, _SHORTEST = 0.3, 1e-3  # a rejected step shrinks by this factor, down to this share
_ARMIJO = 0.01  # the share of its predicted gain that a step must achieve
_WALL = 100  # times the largest penalty, for the bounds, so that they give way last


class Minimum(NamedTuple):
    point: Array
    values: Array
    """The cost, and then the constraints."""
    multipliers: Array
    """What a unit more of each constraint would cost."""
    first: Array
    """The values at the start."""


class _Iterate(NamedTuple):
    point: Array
    values: Array
    slopes: Array
    hessian: Array
    step: Array
    multipliers: Array
    weights: Array
    """Of the violations in the merit function."""


def minimise(
    fn: Callable[[Array], Array], start: Array, low: Array, high: Array, unit: Array, penalties: Array
) -> Minimum:
    """The least fn(x)[0] for which fn(x)[1:] >= 0 and low <= x <= high.

    Args:
        unit: the cost is measured in its slope at the start, or in this if that is less.
        penalties: what a unit of each constraint's violation costs, in that measure.
    """
    size, identity = len(start), jnp.eye(len(start))

    def linearised(x: Array) -> tuple[Array, Array]:
        steps = jnp.where(x > 0.5, -1, 1) * epsilon() ** 0.3
        values = lax.map(fn, jnp.vstack([x, x + jnp.diag(steps)]))
        return values[0], jnp.nan_to_num((values[1:] - values[0]).T / steps, posinf=0, neginf=0)

    def merit(values: Array, weights: Array) -> Array:
        return values[0] + weights @ jnp.maximum(-values[1:], 0)

    def gain(at: _Iterate) -> Array:
        return merit(at.values, at.weights) - merit(at.values + at.slopes @ at.step, at.weights)

    def moved(last: _Iterate, x: Array, values: Array, slopes: Array) -> _Iterate:
        change = (slopes - last.slopes).T @ jnp.append(1, -last.multipliers)
        hessian = _updated(last.hessian, x - last.point, change)
        # Curvature that was learnt under the full penalty is far too large for a feasible design.
        is_freed = jnp.any(last.multipliers > penalties / 2) & jnp.all(values[1:] > -1e-2)
        hessian = jnp.where(is_freed, identity, hessian)
        rows, gaps = jnp.vstack([slopes[1:], identity, -identity]), jnp.hstack([values[1:], x - low, high - x])
        walls = jnp.full(2 * size, _WALL * penalties.max())
        step, multipliers = _elastic_qp(hessian, slopes[0], rows, gaps, jnp.append(penalties, walls))
        step, multipliers = jnp.clip(x + step, low, high) - x, multipliers[: len(penalties)]
        weights = jnp.minimum(jnp.maximum(1.5 * multipliers, (last.weights + multipliers) / 2), penalties)
        return _Iterate(x, values, slopes, hessian, step, multipliers, weights)

    def advance(state: tuple) -> tuple:
        at, share, count, scales, first = state
        x, is_first = at.point + share * at.step, count == 0
        values, slopes = linearised(x)
        scales = jnp.where(is_first, scales.at[0].set(jnp.maximum(jnp.linalg.norm(slopes[0]), unit)), scales)
        first, values, slopes = jnp.where(is_first, values, first), values / scales, slopes / scales[:, None]
        is_better = is_first | (merit(values, at.weights) <= merit(at.values, at.weights) - _ARMIJO * share * gain(at))
        at = choose(is_better, moved(at, x, values, slopes), at)
        return at, jnp.where(is_better, 1, _BACKTRACK * share), count + 1, scales, first

    def is_solved(at: _Iterate) -> Array:
        return gain(at) < 0.02 * epsilon() ** 0.3

    def goes_on(state: tuple) -> Array:
        at, share, count, *_ = state
        return (count == 0) | (~is_solved(at) & (share > _SHORTEST) & (count < _MOST_EVALUATIONS))

    ones = jnp.ones(len(penalties) + 1)
    blank = _Iterate(start, 0 * ones, 0 * jnp.outer(ones, start), identity, 0 * start, 0 * penalties, 0 * penalties)
    at, _, _, scales, first = lax.while_loop(goes_on, advance, (blank, as_float(1), as_int(0), ones, ones))
    step = jnp.where(is_solved(at), at.step, 0)
    point = at.point + step
    point = jnp.where(jnp.abs(point - point.round()) < 0.1 * epsilon() ** 0.3, jnp.abs(point.round()), point)
    return Minimum(point, scales * (at.values + at.slopes @ step), scales[0] * at.multipliers, first)


def _updated(hessian: Array, step: Array, change: Array) -> Array:
    """A step as short as the differences shows no curvature."""
    updated = damped_bfgs(hessian, step, change)
    return jnp.where(jnp.isfinite(updated).all() & (step @ step > epsilon() ** 0.6), updated, hessian)


def _elastic_qp(hessian: Array, slope: Array, rows: Array, gaps: Array, penalties: Array) -> tuple[Array, Array]:
    """The p of least slope.p + p'Hp / 2 + penalties . max(0, -(rows p + gaps)), and the rows' multipliers.

    A primal-dual interior-point method, with rows p + gaps = room - excess.
    """

    def newton(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        p, dual, rest, room, excess = state  # rest is what the dual lacks of the penalty
        barrier = jnp.maximum(0.1 * jnp.mean(dual * room + rest * excess) / 2, epsilon() ** 0.7)
        stiffness = 1 / (excess / rest + room / dual)
        residual = barrier / dual - barrier / rest - (rows @ p + gaps)
        matrix = hessian + rows.T @ (stiffness[:, None] * rows)
        factor = jnp.linalg.cholesky(matrix + 10 * epsilon() * jnp.diag(jnp.diag(matrix)))
        dp = cho_solve((factor, True), rows.T @ (dual + stiffness * residual) - hessian @ p - slope)
        ddual = stiffness * (residual - rows @ dp)
        changes = jnp.stack(
            [ddual, -ddual, (barrier - room * ddual) / dual - room, (barrier + excess * ddual) / rest - excess]
        )
        positive = jnp.stack(state[1:])
        share = 0.99 / jnp.maximum(jnp.max(-changes / positive), 0.99)
        is_sound = jnp.isfinite(dp).all() & jnp.isfinite(changes).all()
        return choose(is_sound, (p + share * dp, *(positive + share * changes)), state)

    ones = jnp.ones_like(gaps)
    room, excess = 1 + jnp.maximum(gaps, 0), 1 / penalties + jnp.maximum(-gaps, 0)
    return lax.fori_loop(0, _BARRIER_STEPS, newton, (0 * slope, ones, penalties - 1, room, excess))[:2]
