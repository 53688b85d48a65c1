"""Where each input lies in a point: one vector of physical values, with a column for each number."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """The inputs' names, or None for a list, and their shapes."""

    names: tuple[str, ...] | None
    shapes: tuple[Shape, ...]

    @cached_property
    def spans(self) -> list[slice]:
        """The columns of each input."""
        ends = list(accumulate(map(math.prod, self.shapes)))
        return list(map(slice, [0, *ends], ends))

    @property
    def size(self) -> int:
        return self.spans[-1].stop

    @property
    def keys(self) -> tuple[Any, ...]:
        return self.names or tuple(range(len(self.shapes)))

    @cached_property
    def columns(self) -> tuple[str, ...] | None:
        """The columns' names: ``k[2]`` is an element of the array ``k``."""
        return self.names and tuple(
            column for name, shape in zip(self.names, self.shapes, strict=True) for column in elements(name, shape)
        )

    @classmethod
    def of_scalars(cls, names: tuple[str, ...] | None, count: int) -> "Layout":
        return cls(names, ((),) * count)

    @property
    def labels(self) -> tuple[str, ...]:
        """The columns' names, or their positions as text."""
        return self.columns or tuple(map(str, range(self.size)))

    def columns_of(self, keys: tuple[Any, ...]) -> tuple[int, ...]:
        spans = dict(zip(self.keys, self.spans, strict=True))
        return tuple(column for key in keys for column in range(spans[key].start, spans[key].stop))

    def label(self, column: int) -> str:
        return f"input {self.columns[column] if self.columns else int(column)!r}"

    def split(self, x: Any) -> dict[Any, Any]:
        """Points (..., columns) by input. Those of the first few inputs give those inputs alone."""
        return {
            key: x[..., span].reshape(*x.shape[:-1], *shape) if shape else x[..., span.start]
            for key, shape, span in zip(self.keys, self.shapes, self.spans, strict=True)
            if span.stop <= x.shape[-1]
        }

    def argument(self, x: Any) -> Any:
        """Points as the user's functions take them."""
        return x if self.names is None else self.split(x)


def elements(name: str, shape: Shape) -> list[str]:
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)] if shape else [name]
