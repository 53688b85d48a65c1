"""The joint surrogate at one design, as the parts of the active-learning loop see any other."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare._core.compilation import compiled
from jaxrare._core.control import each
from jaxrare._core.module import Module
from jaxrare._core.numerics import COARSE, T, as_float, as_int, take
from jaxrare.design._family import Family, Placing
from jaxrare.inputs import InputMap
from jaxrare.learning._margin import MARGIN_SIGMAS
from jaxrare.problem._runs import Runs
from jaxrare.problem._system import Logic, System
from jaxrare.problem._task import Task
from jaxrare.surrogate._belief import ERROR_LENGTH, Prediction
from jaxrare.surrogate._correlation import correlation
from jaxrare.surrogate._posterior import padded
from jaxrare.surrogate._system import KrigedModes, SystemBelief, spread_of
from jaxrare.surrogate._wrappers import EDGE

_STEEP = 5.0  # the margin of a run that worked, as seen from the edge of the failing runs
_EDGE_SD = _STEEP * EDGE / MARGIN_SIGMAS  # so that the band of doubt about that edge is just the margin
_LEAST_SCALE = 1e-3  # of a mode's spread over all designs: the inputs may hardly move it


class AtDesign(Module):
    """`KrigedModes` in the standard space of one design.

    Where the model fails to run is part of each margin, so that the search has a slope away from there. Such a run
    counts as a failure, unless the user has called it safe.
    """

    modes: KrigedModes
    place: Placing
    failed_side: Array

    any_failed = False

    @property
    def stacked(self) -> Any:
        return self.modes.stacked

    @property
    def scales(self) -> Array:
        return self.modes.scales

    @property
    def err_together(self) -> bool:
        return self.modes.err_together

    def shared_errors(self, indices: Array, u: Array) -> tuple[Array, Array]:
        return self.modes.shared_errors(indices, self.place(u))

    def marginal(self, index: Array, u: Array) -> Prediction:
        found = self.modes.marginal(index, self.place(u))
        if self.modes.any_failed is False:
            return found
        edge, at_edge = self._edge(found)
        mean, sd = jnp.where(at_edge, edge, found.mean), jnp.where(at_edge, _EDGE_SD, found.sd)
        return Prediction(mean, sd, jnp.full_like(mean, jnp.inf))

    def _edge(self, found: Prediction) -> tuple[Array, Array]:
        """The margin to the failing runs, and where it is the one that counts."""
        side = jnp.where(self.failed_side > 0, -1, 1)
        return side * _STEEP * found.works, jnp.isfinite(found.works) & ~(_STEEP * found.works >= side * found.mean)

    def joint(self, index: Array, u: Array) -> tuple[Array, Array]:
        covariance, noise = self.modes.joint(index, self.place(u))
        if self.modes.any_failed is False:
            return covariance, noise
        _, at_edge = self._edge(padded(self.modes, COARSE).marginal(index, self.place(u)))
        along = _EDGE_SD**2 * correlation("matern52", u / ERROR_LENGTH, u / ERROR_LENGTH)
        covariance = jnp.where(at_edge[:, None] | at_edge, (at_edge[:, None] & at_edge) * along, covariance)
        return covariance, jnp.where(at_edge, 0, noise)


class Member(NamedTuple):
    """One event of a study: its own logic over some of the joint surrogate's modes."""

    system: System
    modes: Array


class Fitted(NamedTuple):
    """What is known after a fit."""

    family: Family
    joint: InputMap
    modes: KrigedModes
    runs: Runs
    failed_side: Array

    def belief(self, member: Member, design: Array, scales: Array) -> SystemBelief:
        stacked, levels = take((self.modes.stacked, self.modes.levels), member.modes)
        modes = KrigedModes(self.modes.inputs, stacked, levels, scales)
        at_design = AtDesign(modes, self.family.at(self.joint, design), self.failed_side)
        return SystemBelief.of(member.system, at_design, self.failed_side)

    def findings(self, task: Task) -> dict[str, Array]:
        return SystemBelief.of(task.system, self.modes, self.failed_side).findings(task.level, task.sign)

    @compiled
    def view(self, member: Member, design: Array) -> tuple[SystemBelief, Runs, Array]:
        """The belief with its margins as distances in standard space, the runs there, and their designs' gaps."""
        overall, values = self.modes.scales[member.modes], self.runs.modes.T[member.modes]
        whole = self.belief(member, design, overall)

        def measure(index: Array) -> tuple[Array, Array]:
            mode = whole.modes.modes.mode(index)
            return spread_of(mode, whole.modes.place, self.family.dimension), mode.predicts_each_run(values[index])

        spreads, is_close = lax.map(measure, jnp.arange(len(overall)))
        modes = replace(whole.modes.modes, scales=jnp.fmax(spreads, _LEAST_SCALE * overall))
        y = member.system.fold_runs(modes.margins_of(values), self.failed_side)
        u, gaps = whole.modes.place.back(self.runs.u, self.modes.read_axes)
        runs = self.runs._replace(u=u, y=jnp.where(self.runs.used, y, jnp.nan), modes=values.T, gradients=None)
        return replace(whole, modes=replace(whole.modes, modes=modes), predicts_runs=is_close.all()), runs, gaps


def modes_in(logic: Logic) -> list[int]:
    return [logic] if isinstance(logic, int) else list(dict.fromkeys(m for part in logic[1] for m in modes_in(part)))


def own_logic(logic: Logic) -> Logic:
    """With its modes numbered from 0."""
    order = modes_in(logic)

    def renumbered(part: Logic) -> Logic:
        return order.index(part) if isinstance(part, int) else (part[0], tuple(map(renumbered, part[1])))

    return renumbered(logic)


def each_member(logics: tuple[Logic, ...], fn: Callable[[Member, Any], T], rows: Any) -> T:
    """Map over events and their rows of a pytree. Those of one logic share a loop, and so their program."""
    groups: dict[Logic, list[int]] = {}
    for index, logic in enumerate(logics):
        groups.setdefault(own_logic(logic), []).append(index)

    def of_group(logic: Logic, indices: list[int]) -> T:
        modes = np.array([modes_in(logics[index]) for index in indices])
        count = modes.shape[1]
        system = System(logic, tuple(range(count)), ("lower",) * count, *as_float(np.eye(2)[:, [1] * count]))
        own = rows if len(groups) == 1 else taken(rows, np.array(indices))
        return each(lambda row: fn(Member(system, row[0]), row[1]), (as_int(modes), own))

    found = [of_group(*group) for group in groups.items()]
    return found[0] if len(found) == 1 else taken(stacked(*found), np.argsort(np.concatenate(list(groups.values()))))


taken = compiled(take)


@compiled
def stacked(*trees: T) -> T:
    """Joined along their first axis."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)
