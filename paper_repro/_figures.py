"""The kinds of picture that the papers share."""

import numpy as np
from matplotlib import pyplot

import jaxrare
from experiments._harness import outputs

pyplot.switch_backend("Agg")

AXIS = np.linspace(-9.5, 9.5, 191)
GRID = np.stack(np.meshgrid(AXIS, AXIS), axis=-1).reshape(-1, 2)
_DOUBTS = 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 0.5


def panels(count, columns=3):
    columns = min(count, columns)
    rows = -(-count // columns)
    size = (4.3 * columns, 3.7 * rows)
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()


def picture(axes, title, note, options):
    """Save the figure, and return its section of the page."""
    path, figure = f"figures/{options.item}.png", np.ravel(axes)[0].figure
    figure.savefig(options.folder / path, dpi=80)
    pyplot.close(figure)
    return f"### {title}\n\n![{title}]({path})\n\n{note}"


def contour(ax, values, level, colour, label, style="dashed"):
    ax.contour(AXIS, AXIS, np.reshape(values, (len(AXIS), -1)), [level], colors=colour, linestyles=style, linewidths=1)
    ax.plot([], [], color=colour, linestyle=style, linewidth=1, label=label)


def true_limit_state(ax, case):
    """In standard space. It leaves the frame as it is."""
    frame = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()} if ax.has_data() else {}
    contour(ax, outputs(case.problem, GRID), case.threshold, "grey", "true limit state", "dotted")
    ax.set(**frame)


def metamodel(ax, case, result):
    true_limit_state(jaxrare.plots.limit_state(result, ax), case)


def with_bounds(ax, case, mean, sd, sigmas, design):
    """The predicted limit state of a problem in two standard normal inputs, and its bounds."""
    true_limit_state(ax, case)
    for shift, colour, label in (0, "C0", "mean"), (-sigmas, "C3", f"- {sigmas} sd"), (sigmas, "C2", f"+ {sigmas} sd"):
        contour(ax, mean + shift * sd, case.threshold, colour, label)
    ax.plot(*np.transpose(design), "k^", markersize=3)


def selection(axes, population, result, level, sigmas, batch, colour):
    """Three panels: the point of least U in the population, the centroids in the margin, and the misclassification."""
    scores = jaxrare.learning.u_function(*result.surrogate.predict(population), level)
    mean, sd = result.surrogate.predict(GRID)
    doubt = jaxrare.learning.misclassification(mean, sd, level).reshape(len(AXIS), -1).clip(1e-9)
    axes[0].plot(*population.T, ",", color="darkgrey")
    axes[1].plot(*population[scores < sigmas].T, ",", color="darkgrey")
    axes[2].figure.colorbar(axes[2].contourf(AXIS, AXIS, doubt, _DOUBTS, cmap="Blues", norm="log"), format="%g")
    titles = "least U in the population", f"centroids of the margin, U < {sigmas}", "chance of misclassification"
    for ax, title, points, marker in zip(axes, titles, (batch[:1], batch[1:], batch[1:]), "Dss", strict=True):
        contour(ax, mean, level, colour, f"mean = {level:.2f}")
        ax.plot(*result.design.x.T, "k^", markersize=3)
        ax.plot(*np.transpose(points), marker, color=colour, markersize=5, markeredgecolor="white")
        ax.set(title=title, xlim=AXIS[[0, -1]], ylim=AXIS[[0, -1]])


def error_axes(ax):
    for level, colour in (0.05, "C2"), (0.01, "C3"):
        ax.axhline(level, color=colour, linestyle="dashed", linewidth=1)
    ax.set(yscale="log", xlabel="model calls", ylabel="relative error (lines at 5% and 1%)")


def mean_histories(axes, runs, truth, unit, label):
    """Draw the mean error and estimate -+ 2 sd, and return the calls and the mean error.

    Runs are interpolated in the calls, and one that has ended keeps its last value.
    """
    calls = np.arange(runs["calls"][0][0], np.median([run[-1] for run in runs["calls"]]) + 1)
    curves = np.array([np.interp(calls, *pair) for pair in zip(runs["calls"], runs["estimate"], strict=True)])
    offsets = (curves - truth) / unit
    errors = np.abs(offsets)
    for ax, values in zip(axes, (errors, offsets), strict=True):
        mean, sd = values.mean(axis=0), values.std(axis=0, ddof=1)
        ax.plot(calls, mean, "k")
        for side in (1,) if ax is axes[0] else (1, -1):  # an error's lower bound is mostly negative
            ax.plot(calls, mean + 2 * side * sd, "k--", linewidth=0.7)
    error_axes(axes[0])
    axes[1].axhline(0, color="C0", linewidth=0.7)
    axes[1].set(xlabel="model calls", ylabel=label)
    if np.abs(axes[1].get_ylim()).max() > 1:
        axes[1].set_yscale("symlog", linthresh=0.1)
    return calls, errors.mean(axis=0)


def one_history(axes, result, truth):
    """One run's error, and its probability with the stopping rule's bounds and 2 sampling errors."""
    history = result.history
    calls, estimate = history["calls"], history["estimate"]
    axes[0].plot(calls, np.abs(estimate / truth - 1), "k")
    error_axes(axes[0])
    noise = 2 * estimate * np.nan_to_num(history["cov"], posinf=0)
    axes[1].fill_between(calls, estimate - noise, estimate + noise, color="lightgrey", label="2 sampling errors")
    for name, colour in ("upper_bound", "C2"), ("lower_bound", "C3"), ("estimate", "k"):
        axes[1].plot(calls, history[name], color=colour, linewidth=1, label=name.replace("_", " "))
    axes[1].axhline(truth, color="C0", linestyle="dotted", label="reference")
    axes[1].set(xlabel="model calls", ylabel="probability", ylim=(0, 3 * truth))
    axes[1].legend(fontsize="small")
