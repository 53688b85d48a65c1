"""eAK-MCS (Razaaly and Congedo)"""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

import jaxrare
from jaxrare import benchmarks, sampling
from jaxrare.surrogate import Kriging
from paper_repro import _figures
from paper_repro._families import UNEXPLAINED, Experiment
from paper_repro._runs import KEY, default_runs, iterations, single_run, sized
from paper_repro._tables import Statistic, quoted, section, single_row


def experiment(name, case, history_to, printed, why=UNEXPLAINED, **settings):
    return Experiment("probability", name, case, jaxrare.EAKMCS(**settings), history_to, printed, why)


TOO_WIDE = "the tuned gamma sends many runs far beyond the likely part of the limit state (`eak-causes`)"
SINGLE = experiment("single region", benchmarks.single_region(), 42, "26.5 3.1 2.851e-5 1.02% 1.01%")
# Some runs would go on to 500 calls, which takes an hour each at 1e7 samples.
FOUR = experiment("four-branch", benchmarks.four_branch(), 98, "61.9 7.5 5.579e-9 1.57% 1.20%", TOO_WIDE, max_calls=202)
BEAM = experiment("cantilever", benchmarks.cantilever(), 58, "41.2 4.9 3.949e-6 2.07% 1.21%", TOO_WIDE)
NOT_FOUND = f"{UNEXPLAINED}, and no change in `eak-causes` closes the gap"
OSCILLATOR = experiment("oscillator", benchmarks.oscillator(), 78, "44.7 2.8 1.633e-8 8.35% 8.91%", NOT_FOUND)

FORM_AND_SORM = {
    "single region": ("4.21e-5", "2.83e-5"),
    "four-branch": ("2.79e-9", "2.79e-9"),
    "cantilever": ("4.19e-6", "3.88e-6"),
    "oscillator": ("1.56e-8", "8.44e-9"),
    "borehole 1e-8": ("3.11e-7", "7.51e-9"),
    "damped oscillator": ("3.91e-6", "3.70e-7"),
}
QUOTED = {  # calls and estimate, or calls and error
    "single region": {"FORM + IS": "19 + 1e4, 2.86e-5", "AK-IS": "26, 2.86e-5", "MetaAK-IS²": "28, 2.87e-5"},
    "four-branch": {"Bayesian subset simulation": "50 to 80, 0.01% to 5%"},
    "cantilever": {"Bayesian subset simulation": "22 to 25, 0.1% to 5%"},
    "oscillator": {"Bayesian subset simulation": "45 to 180, 0.01% to 10%", "AK-MCSi": "77, 1.44e-8"},
    "borehole 1e-8": {},
    "damped oscillator": {"²SMART": "4011, 3.66e-7", "Meta-IS": "680, 3.76e-7", "ASVR": "648, 3.81e-7"},
}


def other_methods(name, case):
    found = jaxrare.probability(KEY, case.problem, case.threshold, method=jaxrare.SORM())
    if np.isnan(found.details["form"]):
        # The model is symmetric about the origin, where the search starts. Moving the origin by 1e-3 breaks the tie.
        nudged = case.problem.replace(model=lambda x: case.problem.model(x + np.array([1e-3, 0])))
        found = jaxrare.probability(KEY, nudged, case.threshold, method=jaxrare.SORM())
    why = f"ours is {found.estimate / case.probability - 1:+.1%} from the reference; see docs/papers.md"
    form, sorm = FORM_AND_SORM[name]
    return [
        single_row("FORM", form, float(found.details["form"]), margin=0.02, why="see docs/papers.md"),
        single_row("SORM", sorm, float(found.estimate), margin=0.02, why=why),
        *(quoted(f"{method}: calls, estimate or error", printed) for method, printed in QUOTED[name].items()),
    ]


def table(number, item, options):
    rows = [*item.rows(options), *other_methods(item.name, item.case)]
    return section(f"Table {number}: {item.name}", rows, f"{item.seeds(options)}, 1e7 samples.")


LONG_RUNS = {
    "borehole 1e-8": (benchmarks.borehole(), jaxrare.EAKMCS(max_calls=200, run_on=True)),
    "borehole at 290": (benchmarks.borehole(290), jaxrare.EAKMCS(max_calls=200, run_on=True)),
    "borehole at 280": (benchmarks.borehole(280), jaxrare.EAKMCS(max_calls=200, run_on=True)),
    "damped oscillator": (
        benchmarks.damped_oscillator(),
        jaxrare.EAKMCS(max_calls=600, run_on=True, batch=16, initial_size=32),
    ),
}
MIXTURE_NOTE = "One run to its budget. The paper does not state the mixture's sample size; ours is 1e6."


def long_run(name, density, options):
    case, method = LONG_RUNS[name]
    if density == "mixture":
        method = replace(method, density="mixture", samples=10**6)
    return case, single_run(f"EAKMCS {name} {density}", "probability", case, method, options)


def table_8d(number, name, printed, options):
    (case, found), default = long_run(name, "mixture", options), default_runs("probability", name, options)
    calls, steps, estimate, cov = printed.split()
    beside = [Statistic.mean(default[column]).like("") for column in ("calls", "iterations", "estimate")]
    error = f"ours is {found.estimate / case.probability - 1:+.1%} from the reference"
    fuller = "our batches are full, so the paper's filter must have dropped more points"
    rows = [
        single_row("calls", calls, int(found.calls), beside[0], margin=0.05, why="the filter drops other points"),
        single_row("iterations", steps, int(found.iterations), beside[1], margin=0.1, why=fuller),
        single_row("estimate", estimate, float(found.estimate), beside[2], margin=0.05, why=error),
        single_row("sampling CoV", cov, float(found.details["cov"]), margin=0.5, why="another mixture and sample size"),
    ]
    return section(
        f"Table {number}: {name}", [*rows, *other_methods(name, case)], f"{MIXTURE_NOTE} At its end, {error}."
    )


def long_history(title, name, density, options):
    (case, found), axes = long_run(name, density, options), _figures.panels(2)
    _figures.one_history(axes, found, case.probability)
    low, high = found.interval
    note = (
        f"It ends at {found.estimate:.3g}, with a sampling CoV of {found.details['cov']:.2%} and a 95% interval,"
        f" for sampling and surrogate together, of {low:.2g} to {high:.2g}. The reference is {case.probability:.4g}."
    )
    if density == "isotropic":
        note += f" Sampled from a mixture, the last surrogate gives {resampled(case, found)}."
    return _figures.picture(axes, f"{title}: {name}, {density} density", note, options)


def resampled(case, found):
    """The probability on a run's last surrogate with little sampling error, so that what is left is the surrogate's."""
    problem = case.problem.replace(
        inputs=list(case.problem.inputs.values()), model=lambda x: found.surrogate.predict(x)[0]
    )
    again = jaxrare.probability(KEY, problem, case.threshold, method=jaxrare.ImportanceSampling(samples=10**5))
    return f"{again.estimate:.3g}, with a CoV of {again.details['cov']:.2%}"


def refinement(number, batch, options):
    method = replace(sized(jaxrare.EAKMCS(samples=10**6), options), batch=batch, max_calls=10 + 2 * batch)
    (_, before), (chosen, _) = islice(iterations(KEY, "probability", FOUR.case, method), 2)
    population, axes = sampling.Isotropic(2, 3.5).sample(KEY, 10**5)[0], _figures.panels(3)
    inside = np.linalg.norm(population, axis=1) < method.max_radius
    _figures.selection(axes, population[inside], before, -4.0, 3, chosen, "C3")
    for ax in axes:
        _figures.true_limit_state(ax, FOUR.case)
    note = "Four-branch, first refinement. The grey points are a sample like the method's candidates."
    return _figures.picture(axes, f"Figure {number}: the selection of {batch} points", note, options)


def unfavourable(number, item, calls, options):
    method = jaxrare.EAKMCS(batch=1, initial_tail=1e-2, max_calls=calls, run_on=True)
    found = single_run(f"EAKMCS {item.name} unfavourable", "probability", item.case, method, options)
    stages, plane = (11, 28, 56) * (item is FOUR), item is not OSCILLATOR
    axes, (x, y) = _figures.panels(len(stages) + plane + 2), found.design
    for ax, stage in zip(axes, stages, strict=False):
        mean, sd = Kriging(trend="zero").fit(KEY, x, y, np.arange(len(y)) < stage).predict(_figures.GRID)
        _figures.with_bounds(ax, item.case, mean, sd, 3, x[:stage])
        ax.set_title(f"refitted to the first {stage} calls")
    if plane:
        _figures.metamodel(axes[-3], item.case, found)
    _figures.one_history(axes[-2:], found, item.case.probability)
    errors = np.abs(found.history["estimate"] / item.case.probability - 1)
    close = found.history["calls"][errors < 0.05]
    note = f"The error is first under 5% at {close[0]} calls" if len(close) else "The error is never under 5%"
    title = f"Figure {number}: {item.name}, one point at a time from the unfavourable design"
    return _figures.picture(axes, title, f"{note}, and {errors[-1]:.1%} at the end, at {found.calls} calls.", options)


UNTUNED = {"scale_range": (2.5, 2.5), "scale_steps": 1}
VARIANTS = {
    "Table 1": {},
    "outputs centred (a constant trend)": {"surrogate": Kriging()},
    "gamma 2.5 (its default, not tuned)": UNTUNED,
    "untuned and 7% (gamma 2.5, and the gap that Fast then allows on four-branch)": UNTUNED | {"tolerance": 0.07},
    "candidates within radius 7.5": {"max_radius": 7.5},
}


def causes(options):
    """The Fast stop allows for sampling error, so it needs the paper's samples. With fewer, the stop is Basic."""
    basic = (item._replace(method=replace(item.method, stop="basic", max_calls=202)) for item in (FOUR, BEAM))
    tables = "\n\n".join(item.causes(VARIANTS, options) for item in basic)
    note = "Both tables have a budget of 202 calls and the Basic stop, which Fast approaches at 1e7 samples."
    variants = {name: VARIANTS[name] for name in VARIANTS if name.startswith(("outputs", "gamma"))}
    variants["bounds at 2 sd (Table 1 has 3)"] = {"margin_sigmas": 2.0}
    return f"{tables} {note}\n\n{OSCILLATOR.causes(variants, options, samples=10**7)}"


FIFTY_SEEDS = SINGLE, FOUR, BEAM, OSCILLATOR
ITEMS = {
    **{f"eak-table-{number}": partial(table, number, item) for number, item in enumerate(FIFTY_SEEDS, 5)},
    "eak-table-9": partial(table_8d, 9, "borehole 1e-8", "199 21 8.978e-9 3.0e-3"),
    "eak-table-10": partial(table_8d, 10, "damped oscillator", "595 49 3.870e-7 3.4e-3"),
    "eak-causes": causes,
    "eak-figure-1": partial(refinement, 1, 8),
    "eak-figure-2": partial(refinement, 2, 64),
    **{f"eak-figure-{n}": partial(item.figure, f"Figure {n}: {item.name}") for n, item in enumerate(FIFTY_SEEDS, 3)},
    "eak-figure-7": partial(unfavourable, 7, FOUR, 100),
    "eak-figure-8": partial(unfavourable, 8, BEAM, 30),
    "eak-figure-9": partial(unfavourable, 9, OSCILLATOR, 60),
    "eak-figure-10": partial(long_history, "Figure 10", "borehole 1e-8", "isotropic"),
    "eak-figure-11": partial(long_history, "Figure 11", "borehole at 290", "mixture"),
    "eak-figure-12": partial(long_history, "Figure 12", "damped oscillator", "isotropic"),
    "eak-figure-13": partial(long_history, "Figure 13", "damped oscillator", "mixture"),
}
