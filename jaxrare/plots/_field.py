"""The most likely failing field."""

from typing import Any

import jax
import numpy as np

from jaxrare._core.numerics import Z95
from jaxrare.analysis._evidence import evidence_of
from jaxrare.methods.sampling._sample import WeightedRuns
from jaxrare.plots._canvas import (
    BAND,
    BLUE,
    RED,
    as_text,
    axes_for,
    legend_above,
    require_drawable,
)
from jaxrare.problem._result import Result


def field(result: Result, ax: Any = None, name: str | int | None = None) -> Any:
    """A random field, or an array of inputs, at the most likely failure point.

    Along a line it is drawn beside the median and the band that holds 95% at each point. Over a plane it is a map,
    and points of more coordinates are drawn by their first two. A sampling method has no such point, so it shows
    the mean of its failing runs, taken in standard space.

    Args:
        name: of the input, or its position. By default the first field, or else the first array.
    """
    require_drawable(result)
    x, title = _failing_point(result)
    layout, inputs = result._layout, result._task.inputs
    spans = {key: span for key, span, shape in zip(layout.keys, layout.spans, layout.shapes, strict=True) if shape}
    if not spans or (name is not None and name not in spans):
        raise ValueError(f"this plot takes a field or an array of inputs, and the problem has {list(spans) or 'none'}")
    places = {key: getattr(inputs._place(span.start)[0], "points", None) for key, span in spans.items()}
    name = min(spans, key=lambda key: places[key] is None) if name is None else name
    values, label = x[spans[name]], as_text(name if layout.names else f"input {name}")  # type: ignore[arg-type]
    points = np.arange(len(values)) if places[name] is None else np.asarray(places[name])
    points, ax = points.reshape(len(values), -1), axes_for(ax, result)
    if points.shape[1] > 1:
        ax.figure.colorbar(_map(ax, points, values), ax=ax, label=label)
        ax.set(xlabel="first coordinate", ylabel="second coordinate")
        ax.set_title(title, fontsize="medium")
        return ax
    order = np.argsort(points[:, 0])
    low, median, high = np.asarray(inputs._at_scores(np.array([-Z95, 0, Z95])))[:, spans[name]][:, order]
    ax.fill_between(points[order, 0], low, high, label="95% at each point", **BAND)
    ax.plot(points[order, 0], median, color=BLUE, label="median")
    ax.plot(points[order, 0], values[order], color=RED, label=title)
    ax.set(xlabel="element" if places[name] is None else "position", ylabel=label)
    legend_above(ax)
    return ax


def _map(ax: Any, points: np.ndarray, values: np.ndarray) -> Any:
    if points.shape[1] == 2 and np.linalg.matrix_rank(points - points.mean(axis=0)) == 2:
        return ax.tricontourf(*points.T, values, levels=20)
    return ax.scatter(*points.T[:2], c=values)


def _failing_point(result: Result) -> tuple[np.ndarray, str]:
    evidence, task = evidence_of(result, "this plot"), result._task
    if isinstance(evidence, WeightedRuns):
        fails = evidence.values(task) <= (task.sign * result._of_tail.estimate if task.is_quantile else task.level)
        weights = jax.nn.softmax(np.where(fails, evidence.log_weights, -np.inf))
        x, title = task.inputs.to_physical(weights @ evidence.u), "mean failing field"
    else:
        x, title = result.details.get("design_point", np.nan), "most likely failing field"
    if not np.isfinite(x).all():
        raise ValueError("this study found no failure point to draw")
    return np.asarray(x), title
