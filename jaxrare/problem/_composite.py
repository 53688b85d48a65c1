"""A model that is a cheap formula of an expensive solver's outputs."""

import contextlib
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from jaxrare.problem._layout import Layout
from jaxrare.problem._outputs import Columns


@dataclass(frozen=True, eq=False)
class Composite:
    """An expensive model and a cheap formula, as one model: ``formula(model(x[reads]), x)``.

    A kriging method learns only the model's outputs, over the inputs that it reads, and applies the formula exactly.
    A journal holds only the model's runs, so they serve any other formula, and any other laws.

    Args:
        model: a JAX function, a `BlackBox` or a `Command`. It returns a number, or a dict or a vector of them.
        reads: the names of the inputs that the model gets. If the inputs are a list, their positions in its vector.
        formula: a JAX function ``formula(y, x)`` of the model's outputs and of all the inputs. It gives a number, or a
            dict or a vector of them. With a third parameter it gets the problem's ``params``, and the model then gets
            them only if it has a second.

    >>> model = Composite(lambda x: x["fy"] * x["area"], ["fy", "area"], lambda y, x: y - x["load"])
    >>> model({"fy": 300.0, "area": 2.0, "load": 450.0})
    150.0
    """

    model: Any
    reads: Any
    formula: Callable[..., Any]

    def __post_init__(self) -> None:
        for name in "model", "formula":
            if not callable(part := getattr(self, name)):
                raise TypeError(f"the {name} of a Composite must be a function, not {type(part).__name__}")
        if isinstance(self.model, Composite):
            raise TypeError("the model of a Composite cannot be a Composite. Join the two formulas into one")
        if isinstance(self.reads, str | set | frozenset) or not isinstance(self.reads, Iterable):
            raise TypeError(f"reads must be a list of the inputs' names or positions, not {self.reads!r}")
        reads = tuple(int(key) if isinstance(key, Integral) else key for key in self.reads)
        if not reads or not all(isinstance(key, str | int) for key in reads) or len(set(reads)) < len(reads):
            raise ValueError(f"reads must give one input or more, each once, by name or position, not {list(reads)}")
        if _takes(self.formula, 2) is False and _takes(self.formula, 3) is False:
            raise TypeError("the formula must take (y, x): the model's outputs, and all the inputs")
        vars(self).update(reads=reads, model=getattr(self.model, "_as_black_box", lambda: self.model)())

    def __call__(self, x: Any, *params: Any) -> Any:
        read = {name: x[name] for name in self.reads} if isinstance(x, Mapping) else x[np.array(self.reads)]
        return self._apply(self.model(read, *params[: self._model_takes_params]), x, *params)

    def _apply(self, y: Any, x: Any, *params: Any) -> Any:
        return self.formula(y, x, *params[: self._formula_takes_params])

    def _of_columns(self, y: Columns, x: Any, *params: Any) -> Any:
        """A journal does not tell one number from a vector of one, so the formula may take it as either."""
        if y.names == (0,):
            with contextlib.suppress(IndexError):
                return self._apply(y.values[0], x, *params)
        return self._apply(y.as_argument(), x, *params)

    @property
    def _formula_takes_params(self) -> bool:
        """A third parameter with a default is the usual way to bind a value in a lambda, and is left alone."""
        return _takes(self.formula, 2) is False

    @property
    def _model_takes_params(self) -> bool:
        function = getattr(self.model, "fn", self.model)  # a BlackBox's
        is_a_command = hasattr(function, "_as_black_box")
        return not self._formula_takes_params or (not is_a_command and _takes(function, 1) is False)

    def _keys(self, layout: Layout) -> tuple[Any, ...]:
        """Of the inputs that are read. It raises unless the problem has them."""
        known = layout.names or range(layout.size)
        if unknown := [key for key in self.reads if key not in known]:
            inputs = list(layout.names) if layout.names else f"a list, with positions from 0 to {layout.size - 1}"
            raise ValueError(f"the Composite reads {unknown[0]!r}, and the inputs are {inputs}")
        if layout.names:
            return self.reads
        keys = tuple(key for column in self.reads for key, span in enumerate(layout.spans) if span.start == column)
        if layout.columns_of(keys) != self.reads:
            raise ValueError("the Composite reads a part of an array. It must read all its positions, in their order")
        return keys


def _takes(function: Callable[..., Any], count: int) -> bool | None:
    """Whether it can be called with so many arguments. None if it does not say."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return None
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True
