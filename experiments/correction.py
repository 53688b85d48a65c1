"""The importance correction of a surrogate that does not converge: its bias and coverage, and what it changes."""

from dataclasses import replace

import numpy as np

import jaxrare
from experiments._harness import ACCURACY, accuracy_cells, arguments, figures, print_table, stored_runs, with_error
from experiments.problems import engineering, poor_surrogate

KINKED_CALLS = 150


def poor(part, options):
    """A plane stands in for a wavy output. The quantile's true value is 1, so its ratios are differences too."""
    rows, method = [], poor_surrogate.method()
    for name, question in poor_surrogate.QUESTIONS.items():
        ask, truth = question()

        def run(key, ask=ask):
            found = ask(key, method)
            return figures(found) | {name: found.details[name] for name in ("correction_calls", "uncorrected_estimate")}

        if runs := stored_runs("correction", name, run, 100, options):
            (low, high), count = runs["interval"].T / truth, len(runs["calls"])
            own = np.where(runs["correction_calls"] > 0, runs["uncorrected_estimate"], runs["estimate"])
            means = (with_error(estimates / truth, ".3f") for estimates in (own, runs["estimate"]))
            covered, half_width = np.sum((low <= 1) & (high >= 1)), np.median(high - low) / 2
            rows.append(
                [name, f"{runs['correction_calls'].mean():.0f}", *means, f"{half_width:.2f}", f"{covered}/{count}"]
            )
    header = ["question", "runs drawn", "surrogate / truth", "corrected / truth", "half-width", "covered"]
    print_table("A poor surrogate", header, rows)


def kinked(part, options):
    rows, case, default = [], engineering.ten_bar_truss(), jaxrare.ActiveKriging(max_calls=KINKED_CALLS).loop()
    for name, method in {"with the correction": default, "without it": replace(default, correction=None)}.items():

        def run(key, method=method):
            return figures(jaxrare.probability(key, case.problem, case.event, method=method))

        if runs := stored_runs("correction-kinked", name, run, 3, options):
            rows.append([name, *accuracy_cells(runs, case.probability)])
    print_table("The largest stress of the 10-bar truss", ["method", *ACCURACY], rows)


if __name__ == "__main__":
    parts = {"poor": poor, "kinked": kinked}
    options = arguments(__doc__, parts, "100, and 3 for the truss")
    for part in options.parts:
        parts[part](part, options)
