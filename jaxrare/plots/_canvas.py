"""What all plots share: matplotlib, the colours, and a user's names as plain text."""

from typing import Any
from unicodedata import category

import numpy as np

from jaxrare.analysis._evidence import require_formula
from jaxrare.problem._result import Result

try:
    from matplotlib import pyplot
except ImportError as error:
    raise ImportError(
        'plots need matplotlib: pip install matplotlib, or install jaxrare with its "plot" extra'
    ) from error

BLUE, RED = "#1f5fa8", "#c8372d"
BAND = {"color": BLUE, "alpha": 0.2, "linewidth": 0}
_LONGEST_LABEL = 40  # characters. A longer one would squeeze the axes


def require_drawable(result: Result, *, needs_surrogate: bool = False) -> None:
    if np.ndim(result.status):
        raise ValueError("a plot takes one result; pick one from a batch with jax.tree.map(lambda a: a[0], results)")
    if needs_surrogate and result.surrogate is None:
        require_formula(result, "this plot")
        raise ValueError(f"this plot needs a surrogate, and {result.method} has none")


def axes_for(ax: Any, result: Result, *, height: float = 4.2) -> Any:
    require_drawable(result)
    return ax or pyplot.subplots(figsize=(5.6, height), layout="constrained")[1]


def legend_above(ax: Any) -> None:
    ax.legend(fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, columnspacing=0.8)


def against_calls(ax: Any, label: str) -> None:
    ax.set(xlabel="model calls", ylabel=label)
    ax.xaxis.set_major_locator(pyplot.MaxNLocator(integer=True))


def frame_about(values: np.ndarray) -> np.ndarray | None:
    """An axis's limits, with room for a band on either side. None if the finite values have no range."""
    values = values[np.isfinite(values)]
    if not np.size(values) or not np.ptp(values):
        return None
    return np.array([values.min(), values.max()]) + np.ptp(values) * np.array([-0.7, 0.7])


def input_names(result: Result) -> list[str]:
    return list(result.names or (f"input {position}" for position in range(result._design.x.shape[-1])))


def whole_names(result: Result) -> list[str]:
    """The inputs' names, with one for a whole array or field."""
    return list(result._layout.names or (f"input {key}" for key in result._layout.keys))


def axis_names(result: Result) -> list[str]:
    """The names of the axes of standard space, where a constant has none and a field has one for each term."""
    inputs, names = result._task.inputs, input_names(result)
    found = [names[column] for column in inputs._columns_of_axes()]
    for name, span in zip(whole_names(result), result._layout.spans, strict=True):
        if hasattr(inputs._place(span.start)[0], "modes"):
            for term, axis in enumerate(inputs._axes_of(span), 1):
                found[axis] = f"{name}, term {term}"
    return found


def printable(text: str) -> str:
    """With control characters spelt out, since neither a font nor an SVG file can hold them."""
    return "".join(ascii(char)[1:-1] if category(char) in ("Cc", "Cs", "Cn") else char for char in text)


def as_text(name: str) -> str:
    """A user's name as a label. Matplotlib would read what lies between two dollar signs as mathematics."""
    name, half = printable(name), _LONGEST_LABEL // 2
    return (name if len(name) <= _LONGEST_LABEL else f"{name[:half]}…{name[-half:]}").replace("$", r"\$")
