"""Chen and Welch's sequential design on the short column, and on a STAND-IN floor with synthetic data."""

import jax
import numpy as np

import jaxrare
from experiments._harness import arguments, ask, figures, once, print_table, stored_runs
from jaxrare import benchmarks

PAPER = {
    ("probability", "discrepancy"): 0.00011,
    ("probability", "ei"): 0.00094,
    ("quantile", "discrepancy"): 0.00991,
    ("quantile", "ei"): 0.04999,
}


def rows(part, case, settings, criteria, options):
    for criterion in criteria:
        for question in ("probability", "quantile"):
            method = jaxrare.SequentialDesign(criterion=criterion, **settings)

            def run(key, question=question, method=method):
                found = []
                took = once(lambda: found.append(ask(question, key, case, method)) or found)
                return figures(found[0]) | {"seconds": took, "r_hat": found[0].details["r_hat"]}

            if runs := stored_runs(part, f"{question}, {criterion}", run, 10, options):
                truth = case.threshold if question == "quantile" else case.probability
                error, converged = np.sqrt(np.mean((runs["estimate"] - truth) ** 2)), runs["status"] == 0
                sizes = [f"{error:.2g}", f"{converged.sum()}/{len(converged)}", f"{runs['r_hat'].max():.2f}"]
                yield [question, criterion, f"{truth:g}", *sizes, f"{np.median(runs['seconds']):.0f} s"]


HEADER = ["question", "criterion", "reference", "RMSE", "converged", "largest R-hat", "median time"]


def column(options):
    table = [
        [*row, PAPER[row[0], row[1]]]
        for row in rows("short-column", benchmarks.short_column(), {}, ("discrepancy", "ei"), options)
    ]
    print_table("Short column, 20 + 20 calls, uniform initial design", [*HEADER, "paper's RMSE"], table)


def floor(options):
    settings = {"stratify": "lower", "samples": 12_800, "candidates": None, "max_calls": 30}
    print_table(
        "STAND-IN floor, 20 + 10 calls", HEADER, rows("floor", benchmarks.floor(), settings, ["discrepancy"], options)
    )


def brute_force(_):
    """The floor's reference value, with NumPy's draws and quantile."""
    model, rng = jax.jit(jax.vmap(benchmarks.floor().problem.model)), np.random.default_rng(0)
    outputs = np.concatenate([model(rng.choice(benchmarks.joist_stiffness_data(), (10**5, 8))) for _ in range(100)])
    print(f"\nThe floor's 0.999 quantile from {len(outputs):.0e} draws: {np.quantile(outputs, 0.999):.4f}")


if __name__ == "__main__":
    parts = {"short-column": column, "floor": floor, "brute-force": brute_force}
    options = arguments(__doc__, parts, 10)
    for part in options.parts:
        parts[part](options)
