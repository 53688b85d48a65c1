"""Which inputs matter."""

from typing import Any

import numpy as np

from jaxrare._core.numerics import Z95
from jaxrare.analysis._anova import anova
from jaxrare.analysis._sensitivities import sensitivities
from jaxrare.plots._canvas import (
    BAND,
    BLUE,
    as_text,
    axes_for,
    axis_names,
    pyplot,
    require_drawable,
    whole_names,
)
from jaxrare.problem._result import Result

_MOST_BARS = 20  # more would not fit on a page, so the last one sums the rest


def importance(result: Result, ax: Any = None) -> Any:
    """Each input's importance for the failure, from `jaxrare.sensitivities`. It extends FORM's alpha^2."""
    require_drawable(result)
    return importance_bars(result, sensitivities(result).importance, ax)


def importance_bars(result: Result, importance: dict[Any, Any], ax: Any = None) -> Any:
    shares = np.array([np.asarray(share).sum() for share in importance.values()])
    if not np.isfinite(shares).all():
        raise ValueError("this study found no limit state to read the inputs' importance from")
    bars = sorted(zip(map(as_text, whole_names(result)), shares, strict=True), key=lambda bar: -bar[1])
    if len(bars) > _MOST_BARS:
        others = [share for _, share in bars[_MOST_BARS - 1 :]]
        bars[_MOST_BARS - 1 :] = [(f"the other {len(others)}", sum(others))]
    names, widths = zip(*bars, strict=True)
    ax = axes_for(ax, result, height=1.2 + 0.3 * len(bars))
    ax.bar_label(ax.barh(range(len(bars)), widths, color=BLUE), [f"{width:.1%}" for width in widths], padding=3)
    ax.set_yticks(range(len(bars)), names)
    ax.xaxis.set_major_formatter(lambda share, _: f"{share:.0%}" * bool(share <= 1))
    ax.set(xlabel="importance for the failure", xlim=(0, 1.18 * max(widths)), ylim=(len(bars) - 0.4, -0.6))
    return ax


def main_effects(result: Result, axes: Any = None) -> Any:
    """One panel an input: its main effect with a 95% band, and its share of the variance. ``axes`` has one for each."""
    found = anova(result)
    if axes is None:
        columns = min(len(found.main), 4)
        rows = -(-len(found.main) // columns)
        grid = pyplot.subplots(
            rows,
            columns,
            figsize=(2.8 * columns, 2.7 * rows),
            sharey=True,
            squeeze=False,
            layout="constrained",
        )
        axes, spare = np.split(grid[1].ravel(), [len(found.main)])
        for ax in spare:
            ax.remove()
    for ax, name, (key, (x, mean, sd)) in zip(np.ravel(axes), axis_names(result), found.effects.items(), strict=True):
        ax.fill_between(x, mean - Z95 * sd, mean + Z95 * sd, **BAND)
        ax.plot(x, mean, color=BLUE)
        ax.set(xlabel=as_text(name))
        ax.set_title(f"{max(float(found.main[key]), 0):.1%} of the variance", fontsize="medium")
    np.ravel(axes)[0].set_ylabel("mean output")
    return axes
