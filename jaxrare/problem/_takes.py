"""A solver's outputs that are each the largest or the least of many printed numbers, its members."""

from itertools import accumulate
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrare.problem._event import Name
from jaxrare.problem._layout import elements
from jaxrare.problem._outputs import Columns

REDUCTIONS: dict[str, Any] = {"min": jnp.min, "max": jnp.max, "max-abs": lambda y, axis: jnp.abs(y).max(axis)}
MOST_LEARNT = 512
"""Members of one output. A prediction's cost grows with them, so more are pooled. Saved results rest on this number."""


def pooled(numbers: Any, kind: str) -> np.ndarray:
    """At most `MOST_LEARNT` members that reduce to the same output: the extremes of groups of neighbours."""
    if len(numbers) <= MOST_LEARNT:
        return np.asarray(numbers)
    ends: Any = {"min": [np.minimum], "max": [np.maximum], "max-abs": [np.minimum, np.maximum]}[kind]
    starts = np.linspace(0, len(numbers), MOST_LEARNT // len(ends), endpoint=False).astype(int)
    return np.concatenate([end.reduceat(np.asarray(numbers), starts) for end in ends])


class Takes(NamedTuple):
    """For each output: its name, how it is reduced, and from how many members. A plain one is the largest of one."""

    names: tuple[Name, ...]
    kinds: tuple[str, ...]
    counts: tuple[int, ...]

    @property
    def sizes(self) -> list[int]:
        """The counts once they are pooled."""
        return [min(count, MOST_LEARNT) for count in self.counts]

    @property
    def members(self) -> tuple[Name, ...]:
        if self.names == (0,):
            return tuple(range(self.sizes[0]))
        pairs = zip(self.names, self.sizes, strict=True)
        return tuple(member for name, count in pairs for member in elements(str(name), (count,) * (count > 1)))

    def reduced(self, members: Any) -> Columns:
        """The outputs, from the members along the last axis."""
        parts = zip(self.kinds, jnp.split(members, list(accumulate(self.sizes[:-1])), axis=-1), strict=True)
        outputs = [part[..., 0] if part.shape[-1] == 1 else REDUCTIONS[kind](part, axis=-1) for kind, part in parts]
        return Columns(self.names, jnp.stack(outputs, axis=-1))
