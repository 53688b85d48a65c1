"""A solver's outputs that are each the largest or the least of many printed numbers, its members."""

from itertools import accumulate
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxrare.problem._event import Name
from jaxrare.problem._layout import elements
from jaxrare.problem._outputs import Columns

REDUCTIONS: dict[str, Any] = {"min": jnp.min, "max": jnp.max, "max-abs": lambda y, axis: jnp.abs(y).max(axis)}


class Takes(NamedTuple):
    """For each output: its name, how it is reduced, and from how many members. A plain one is the largest of one."""

    names: tuple[Name, ...]
    kinds: tuple[str, ...]
    counts: tuple[int, ...]

    @property
    def members(self) -> tuple[Name, ...]:
        if self.names == (0,):
            return tuple(range(self.counts[0]))
        pairs = zip(self.names, self.counts, strict=True)
        return tuple(member for name, count in pairs for member in elements(str(name), (count,) * (count > 1)))

    def reduced(self, members: Any) -> Columns:
        """The outputs, from the members along the last axis."""
        parts = zip(self.kinds, jnp.split(members, list(accumulate(self.counts[:-1])), axis=-1), strict=True)
        outputs = [part[..., 0] if part.shape[-1] == 1 else REDUCTIONS[kind](part, axis=-1) for kind, part in parts]
        return Columns(self.names, jnp.stack(outputs, axis=-1))
