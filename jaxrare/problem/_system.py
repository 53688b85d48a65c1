"""An event as the methods use it: a row of failure modes, each in its lower tail, and the logic over them."""

from collections import Counter
from functools import reduce
from itertools import combinations, product
from math import comb, prod
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare._core.module import Module
from jaxrare._core.numerics import as_float, blank, is_traced
from jaxrare.problem._event import Event, Limit, Name, Vote, shown

Logic = int | tuple[int, tuple[Any, ...]]
"""A mode's index, or how many of some members must fail."""

MAX_MODES = 200  # two limits on each of 100 outputs
_MOST_CUT_SETS = 128  # each gets a search of its own


class System(Module):
    logic: Logic = eqx.field(static=True)
    outputs: tuple[Name, ...] = eqx.field(static=True)
    tails: tuple[str, ...] = eqx.field(static=True)
    thresholds: Array
    scales: Array
    """What each mode's margin is divided by before they are compared. NaN until there are runs to take it from."""

    @classmethod
    def of(cls, event: Event) -> "System":
        """A limit that appears twice is one mode."""
        modes: dict[Any, Limit] = {}

        def logic(event: Any) -> Logic:
            if isinstance(event, Vote):
                return event.needed, tuple(map(logic, event.members))
            if np.ndim(event.threshold):
                raise ValueError(f"the threshold of {event.output!r} must be one number; for several, use jax.vmap")
            key = event.output, event.tail, id(event.threshold) if is_traced(event) else float(event.threshold)
            modes.setdefault(key, event)
            return list(modes).index(key)

        whole = logic(event)
        if len(modes) > MAX_MODES:
            raise ValueError(f"an event may hold at most {MAX_MODES} limits, not {len(modes)}")
        outputs, tails, _ = zip(*modes, strict=True)
        thresholds = as_float([limit.threshold for limit in modes.values()])
        return cls(whole, outputs, tails, thresholds, blank(len(modes)))

    @property
    def event(self) -> Event:
        def build(logic: Logic) -> Event:
            if isinstance(logic, int):
                return Limit(self.outputs[logic], self.tails[logic], np.asarray(self.thresholds)[..., logic])
            return Vote(logic[0], tuple(map(build, logic[1])))

        return build(self.logic)

    @property
    def labels(self) -> list[Name]:
        """Each mode's output, with its side and then a number where that is needed to tell two apart."""
        sides = ["below" if tail == "lower" else "above" for tail in self.tails]
        pairs, labels, seen = list(zip(self.outputs, sides, strict=True)), [], Counter[Any]()
        for output, side in pairs:
            seen[output, side] += 1
            number = f" {seen[output, side]}" * (pairs.count((output, side)) > 1)
            labels.append(output if self.outputs.count(output) == 1 else f"{shown(output)} {side}{number}")
        return labels

    @property
    def signs(self) -> Array:
        return as_float(np.where(np.array(self.tails) == "lower", 1.0, -1.0))

    @property
    def levels(self) -> Array:
        return self.signs * self.thresholds

    def fold(self, margins: Array) -> Array:
        """From the modes' margins along the first axis, the system's: negative just where it fails.

        It is the k-th smallest of the members', so adding a number to all the margins adds it to the system's.
        """

        def of(logic: Logic) -> Array:
            if isinstance(logic, int):
                return margins[logic]
            needed, members = logic
            plain = np.array([member for member in members if isinstance(member, int)], int)
            values = jnp.concatenate([margins[plain], *(of(m)[None] for m in members if not isinstance(m, int))])
            if needed in (1, len(members)):
                return values.min(axis=0) if needed == 1 else values.max(axis=0)
            enough = jnp.sum(values[:, None] <= values, axis=0) >= needed  # XLA's sort is far slower
            return jnp.where(enough, values, jnp.inf).min(axis=0)

        return of(self.logic)

    def fold_runs(self, margins: Array, failed_side: Array) -> Array:
        """`fold`, for margins that are not finite where an output failed. NaN if that leaves the system in doubt."""
        known = jnp.isfinite(margins)
        worst, best = (self.fold(jnp.where(known, margins, end)) for end in (-jnp.inf, jnp.inf))
        settled = jnp.where(best < 0, best, jnp.where(worst >= 0, worst, jnp.nan))
        return jnp.where(failed_side == 0, settled, jnp.where(failed_side < 0, worst, best))

    def cut_sets(self) -> np.ndarray:
        """A row of flags for each least set of modes that fails the system. If they are too many, one row of all."""

        def count(logic: Logic) -> int:
            if isinstance(logic, int):
                return 1
            counts = sorted(map(count, logic[1]))
            return sum(counts) if logic[0] == 1 else comb(len(counts), logic[0]) * prod(counts[-logic[0] :])

        def sets(logic: Logic) -> list[frozenset[int]]:
            if isinstance(logic, int):
                return [frozenset([logic])]
            groups = combinations(map(sets, logic[1]), logic[0])
            return [reduce(frozenset.union, choice) for group in groups for choice in product(*group)]

        if count(self.logic) > _MOST_CUT_SETS:
            return np.ones((1, len(self.outputs)), bool)
        found = list(dict.fromkeys(sets(self.logic)))
        least = [one for one in found if not any(other < one for other in found)]
        return np.array([[mode in one for mode in range(len(self.outputs))] for one in least])
