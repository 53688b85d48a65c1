"""The papers' kriging methods beside the papers' figures, at a tenth of their population, and the reference methods."""

import numpy as np

import jaxrare
from experiments._harness import accuracy, arguments, ask, figures, print_table, stored_runs, with_error
from jaxrare import benchmarks

SMALL_BATCHES = {"initial_size": 12, "thresholds": 2}
QEAK = {  # settings, and the paper's calls, iterations and mean error
    "single region": (benchmarks.single_region, {}, "19.0, 2.0, 0.02%"),
    "four-branch": (benchmarks.four_branch, {}, "98.4, 10.9, 0.57%"),
    "cantilever": (benchmarks.cantilever, {}, "28.8, 3.1, 1.17%"),
    "oscillator": (benchmarks.oscillator, {}, "41.2, 2.2, 1.01%"),
    "borehole 1e-4": (lambda: benchmarks.borehole(260.13), SMALL_BATCHES, "24.1, 3.2, 3.15%"),
    "borehole 1e-8": (benchmarks.borehole, SMALL_BATCHES, "34.9, 4.9, 3.46%"),
}
EAK = {
    "single region": (benchmarks.single_region, {}, "26.5, 3.1, 1.01%"),
    "four-branch": (benchmarks.four_branch, {}, "61.9, 7.5, 1.20%"),
    "cantilever": (benchmarks.cantilever, {}, "41.2, 4.9, 1.21%"),
    "oscillator": (benchmarks.oscillator, {}, "44.7, 2.8, 8.91%"),
}
PROBABILITIES = {
    "single region": benchmarks.single_region,
    "four-branch at -4": benchmarks.four_branch,
    "four-branch at 0": lambda: benchmarks.four_branch(0),
    "four-branch 7 at 0": lambda: benchmarks.four_branch(0, 7),
    "cantilever": benchmarks.cantilever,
    "oscillator": benchmarks.oscillator,
    **{f"borehole at {level}": lambda level=level: benchmarks.borehole(level) for level in (260.13, 280, 290, 300)},
    "damped oscillator": benchmarks.damped_oscillator,
    "short column": benchmarks.short_column,
}


def kriging(part, options):
    question, table = "quantile" if part == "qeak" else "probability", []
    for name, (make, settings, paper) in (QEAK if part == "qeak" else EAK).items():
        case = make()
        method = (
            jaxrare.QeAKMCS(samples=10**6, q_ref=case.sd, **settings)
            if part == "qeak"
            else jaxrare.EAKMCS(samples=10**6)
        )

        def run(key, case=case, method=method):
            result = ask(question, key, case, method)
            first = np.argmax(result.history["passed"])
            return figures(result) | {f"first_{name}": result.history[name][first] for name in ("calls", "estimate")}

        if runs := stored_runs(part, name, run, 10, options):
            errors, _, holds = accuracy(question, case, runs)
            early = accuracy(question, case, runs | {"estimate": runs["first_estimate"]})[0]
            ours = [with_error(runs["calls"], ".1f"), f"{runs['iterations'].mean():.1f}", with_error(errors, ".2%")]
            first = f"{runs['first_calls'].mean():.1f}, {early.mean():.2%}"
            table.append([name, *ours, f"{holds.sum()}/{len(holds)}", first, paper])
    header = ["problem", "calls", "iterations", "mean error", "covered", "at the first pass", "paper"]
    print_table(f"{part}, samples=10**6", header, table)


def mixture_in_8d(part, options):
    table = []
    for name, make, calls in (
        ("borehole", benchmarks.borehole, 200),
        ("damped oscillator", benchmarks.damped_oscillator, 200),
    ):
        method = jaxrare.EAKMCS(
            samples=10**6, candidates=10**5, density="mixture", batch=40, max_calls=calls, run_on=True
        )

        def run(key, case=make(), method=method):  # noqa: B008
            result = ask("probability", key, case, method)
            return figures(result) | {"cov": result.details["cov"]}

        if runs := stored_runs(part, name, run, 2, options):
            table.append([name, len(runs["cov"]), calls, f"{runs['cov'].max():.2%}"])
    print_table("eAK-MCS with the mixture, samples=10**6", ["problem", "seeds", "calls", "largest CoV"], table)


def sampling(part, options):
    method, table = jaxrare.SubsetSimulation() if part == "subset" else jaxrare.ImportanceSampling(samples=20_000), []
    for name, make in PROBABILITIES.items():
        case = make()

        def run(key, case=case):
            result = ask("probability", key, case, method)
            return figures(result) | {"cov": result.details["cov"]}

        if runs := stored_runs(part, name, run, 50, options):
            ratios, stated = runs["estimate"] / case.probability, np.sqrt(np.mean(runs["cov"] ** 2))
            worst = np.max(np.abs(np.log(ratios)) / runs["cov"])
            holds = accuracy("probability", case, runs)[2]
            spreads = [f"{stated:.1%}", f"{ratios.std(ddof=1):.1%}", f"{worst:.1f}", f"{holds.sum()}/{len(holds)}"]
            table.append([name, f"{runs['calls'].mean():.0f}", with_error(ratios, ".3f"), *spreads])
    header = [
        "problem",
        "calls",
        "mean over reference",
        "stated CoV",
        "spread",
        "worst run, in its own errors",
        "covered",
    ]
    print_table(repr(method), header, table)


if __name__ == "__main__":
    parts = {"qeak": kriging, "eak": kriging, "eak-mixture": mixture_in_8d, "subset": sampling, "mixture": sampling}
    options = arguments(__doc__, parts, "10 for kriging and 50 for sampling")
    for part in options.parts:
        parts[part](part, options)
