"""The answer in more detail: the whole tail, and a system's modes."""

from typing import Any

import numpy as np

from jaxrare.analysis import _exceedance
from jaxrare.plots._canvas import BAND, BLUE, RED, as_text, axes_for
from jaxrare.problem._event import shown
from jaxrare.problem._result import Result

_MOST_MODES = 25  # more labels would overlap
_DECADES_SHOWN = 5  # below the system's probability. A rarer mode adds nothing to it


def exceedance(result: Result, ax: Any = None) -> Any:
    """The whole tail with its 95% band, read from the finished study. For a system, its leading mode's."""
    curve = _exceedance.exceedance(result)
    ax = axes_for(ax, result)
    ax.plot(curve.threshold, curve.probability, color=BLUE, label="estimate")
    left, right = ax.get_xlim()
    ax.set_xlim(left - 0.1 * (right - left), right + 0.1 * (right - left))
    band = np.clip(curve.interval, *ax.get_xlim()).T
    ax.fill_betweenx(curve.probability, *band, label="95% interval", **BAND)
    asked = (result._of_tail.estimate, result.level)[:: 1 if result._task.is_quantile else -1]
    subject, tail = result._subject or "y", result.tail
    if system := result._task.system:
        mode = _exceedance.leading_mode(result)
        subject, tail = shown(system.outputs[mode]), system.tails[mode]
        asked = system.thresholds[mode], result._modes["probability"][mode]
    ax.plot(*asked, "o", color=RED, label="the study's question")
    ax.set(yscale="log", xlabel="threshold t", ylabel=f"P({as_text(subject)} {'<' if tail == 'lower' else '>'} t)")
    ax.legend()
    return ax


def modes(result: Result, ax: Any = None) -> Any:
    """For an event: each mode's own probability with its 95% interval and its share, beside the system's."""
    if not result.modes:
        raise ValueError("this plot is for the probability of an event, such as any_of(above(...), below(...))")
    ax = axes_for(ax, result)
    found = sorted(result.modes.items(), key=lambda item: (-item[1].share, -item[1].probability))[:_MOST_MODES]
    least = float(result.estimate) / 10**_DECADES_SHOWN if result.estimate > 0 else 1e-30
    for row, (_, mode) in enumerate(found):
        ax.hlines(row, *np.maximum(mode.interval, least), color=BLUE, alpha=0.3, linewidth=6)
        ax.plot(max(float(mode.probability), least), row, "o" if mode.probability > least else "<", color=BLUE)
    ax.axvline(result.estimate, color=RED, linewidth=1, label="the system")
    ax.set_yticks(range(len(found)), [f"{as_text(shown(label))}  {mode.share:.1%}" for label, mode in found])
    ax.set(xscale="log", xlabel="probability of each mode", ylim=(len(found) - 0.5, -0.5))
    ax.set(xlim=10 ** (np.array([-1, 1]) * np.ceil(np.array([-1, 1]) * np.log10(ax.get_xlim()))))  # decades
    ax.tick_params("x", which="minor", labelbottom=False)
    ax.set(ylabel="mode, and its share")
    ax.legend()
    return ax
