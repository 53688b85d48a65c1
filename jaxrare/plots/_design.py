"""What `optimise` and `fragility` found."""

from typing import Any

import numpy as np

from jaxrare.design._curve import Fragility
from jaxrare.design._optimum import Optimum
from jaxrare.plots._canvas import BAND, BLUE, RED, against_calls, as_text, axes_for, frame_about, legend_above

_DECADES_SHOWN = 3  # on either side of a limit
_COLOURS = BLUE, "#d9822b", "#7b4fa3", "#8c564b", "#17a2b8", "#d667b0", "#8a8f1f", "#555555"
_FEASIBLE, _IN_DOUBT = "#cfe8cf", "#ececec"


def _axes(found: Any, kind: Any, ax: Any) -> Any:
    if not isinstance(found, kind):
        source = "optimise" if kind is Optimum else "fragility"
        raise TypeError(f"this plot is for what jaxrare.{source} returns, not for {type(found).__name__}")
    return axes_for(ax, found._study)


def _style(best: Optimum, index: int) -> dict[str, Any]:
    label = as_text(repr(best._event(index).event)) if index < len(_COLOURS) else None
    return {"color": _COLOURS[index % len(_COLOURS)], "label": label and f"P({label})"}


def cost_history(best: Optimum, ax: Any = None) -> Any:
    """The cost of the current design against the calls, with the least costs that the surrogate's error allows."""
    ax, history = _axes(best, Optimum, ax), best.history
    calls, cost, ends = history["calls"], history["cost"], history["cost_range"]
    if (limits := frame_about(np.append(cost[len(calls) // 4 :], ends[len(calls) // 2 :]))) is not None:
        ax.set_ylim(limits)
    ax.plot(calls, cost, "o-", color=BLUE, markersize=3, label="the design in hand")
    ax.set_ylim(ax.get_ylim())
    ax.fill_between(calls, *np.clip(ends, *ax.get_ylim()).T, label="plausible optimum", **BAND)
    against_calls(ax, "quantile" if best._aim else "cost")
    ax.legend(fontsize="small")
    return ax


def reliability_history(best: Optimum, ax: Any = None) -> Any:
    """Each event's probability over its limit, at the current design, against the calls. Bands are 2 sd either way."""
    ax, history, frame = _axes(best, Optimum, ax), best.history, 10.0 ** np.array([-_DECADES_SHOWN, _DECADES_SHOWN])
    for index, limit in enumerate(np.asarray(best.limits)):
        share, ends = (
            np.clip(history[name][:, index] / limit, *frame) for name in ("probability", "probability_range")
        )
        style = _style(best, index)
        ax.fill_between(history["calls"], *ends.T, color=style["color"], alpha=0.15, linewidth=0)
        ax.plot(history["calls"], share, "v:" if np.all(share == frame[0]) else "o-", markersize=3, **style)
    ax.axhline(1, color=RED, linewidth=1, label="the limit")
    ax.set_yscale("log")
    against_calls(ax, "probability / limit")
    ax.legend(fontsize="small")
    return ax


def feasible_region(best: Optimum, ax: Any = None) -> Any:
    """For two design variables: where the surrogate puts the feasible designs, with the contours of the cost.

    The runs were chosen to find the optimum. So far from it the region is in doubt, and is shown as such.
    """
    if isinstance(best, Optimum) and len(best._labels) != 2:
        raise ValueError(f"this plot needs two design variables, not {len(best._labels)}")
    ax = _axes(best, Optimum, ax)
    axes, margins, cheap, cost = (np.asarray(best._figure(f"region/{n}")) for n in ("axes", "margins", "cheap", "cost"))
    if np.isnan(axes).any() or not np.ptp(axes, axis=1).all():
        raise ValueError(
            f"there is no region to draw. {best.message if np.isnan(axes).any() else 'A variable is fixed'}"
        )
    for side, colour, label in (2, _IN_DOUBT, "in doubt"), (1, _FEASIBLE, "feasible"):
        least = np.vstack([margins[:, side], cheap]).min(axis=0, initial=1e6)
        ax.contourf(*axes, least.T, [0, np.inf], colors=[colour])
        ax.fill([], [], color=colour, label=label)
    ax.clabel(ax.contour(*axes, best._sign * cost.T, 7, colors="0.55", linewidths=0.6), fontsize="x-small")
    lines = [(margin[0], _style(best, index)) for index, margin in enumerate(margins)]
    lines += [(own, {"color": "black", "label": None if row else "cheap constraint"}) for row, own in enumerate(cheap)]
    for values, style in lines:
        ax.contour(*axes, values.T, [0], colors=[style["color"]], linewidths=1.3)
        ax.plot([], [], **style)
    design = np.asarray(best._figure("design"))
    ax.plot(*design, "*", color=RED, markersize=13, clip_on=False, label="optimum" if best.converged else "last design")
    ax.set(xlabel=as_text(best._labels[0]), ylabel=as_text(best._labels[1]))
    legend_above(ax)
    return ax


def fragility(curve: Fragility, ax: Any = None) -> Any:
    """The probability along the parameter, with its 95% band. For a linear axis, call ``set_yscale`` on the result."""
    ax, order = _axes(curve, Fragility, ax), np.argsort(np.asarray(curve.values))
    values, estimate, interval = (np.asarray(part)[order] for part in (curve.values, curve.estimate, curve.interval))
    least = max(np.min(estimate, where=estimate > 0, initial=1), float(curve._study.details["floor"])) / 3
    ax.fill_between(values, *np.maximum(interval, least).T, label="95% interval", **BAND)
    ax.plot(values, np.where(estimate > 0, estimate, np.nan), "o-", color=BLUE, markersize=3, label="estimate")
    ax.set(yscale="log", xlabel="parameter", ylabel=f"P({as_text(curve._event)})")
    ax.set_ylim(least, min(ax.get_ylim()[1], 1.5))
    ax.legend()
    return ax
