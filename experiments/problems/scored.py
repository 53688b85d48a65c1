"""The scorecard's rows. Each is a function from a key and a method to the result and its score."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxrare
from jaxrare import benchmarks

from . import designs, engineering, held_out, rough, systems, tuning


class Row(NamedTuple):
    kind: str
    seeds: int
    run: object


def score(result, ratios, covered):
    """``ratios`` are probabilities over their true values."""
    error = np.abs(np.log(np.clip(np.nan_to_num(ratios), 1e-3, 1e3))).max()
    return {"calls": int(result.calls), "status": int(result.status), "error": error, "covered": np.mean(covered)}


def holds(interval, truth):
    interval = np.asarray(interval)
    return (interval[..., 0] <= truth) & (truth <= interval[..., 1])


def probability(make):
    def run(key, method):
        problem, event, *_ = case = make()
        truth = case.tail_probability(event) if isinstance(case, tuning.Case) else case.probability
        result = jaxrare.probability(key, problem, event, method=method)
        return score(result, result.estimate / truth, holds(result.interval, truth))

    return run


def quantile(make):
    """Its error is that of the probability beyond the estimate."""

    def run(key, method):
        case = make()
        alpha = case.tail_probability(case.threshold)
        result = jaxrare.quantile(key, case.problem, alpha, method=method)
        ratio = case.tail_probability(float(result.estimate)) / alpha
        return score(result, ratio, holds(result.interval, case.threshold))

    return run


def optimum(make):
    """Its error is that of the constraints' probabilities, and it misses too if a cheaper design was to be had."""

    def run(key, method):
        case = make()
        best = jaxrare.optimise(
            key, case.problem_of, case.bounds, cost=case.cost, constraints=case.constraints, method=method
        )
        truth = np.array(case.truth({name: float(value) for name, value in best.design.items()}))
        matters = np.argsort(-truth / case.limits)[: max(1, np.sum(truth > case.limits / 10))]
        estimates = np.array([constraint.estimate for constraint in best.constraints])[matters]
        intervals = np.array([constraint.interval for constraint in best.constraints])[matters]
        ratios = np.append(estimates / truth[matters], (best.cost / case.reference()[1]) ** 5)
        return score(best, ratios, holds(intervals, truth[matters]))

    return run


def curve(key, method):
    case = designs.oscillator()
    values = case.values[::3]
    found, truth = jaxrare.fragility(key, case.problem_of, values, 0.0, method=method), [*map(case.truth, values)]
    return score(found, found.estimate / np.array(truth), holds(found.interval, np.array(truth)))


def diverging_solver():
    """A curved limit state, and a solver that gives no result in a region that adds half as much again."""
    curved = rough.noisy_curve(0.0)

    def model(x):
        return jnp.where(x[1] > 4.1, jnp.nan, curved.problem.model(x))

    def tail_probability(t):
        def fails(u):
            return tuning.ndtr(t - 4 - 0.4 * np.sin(u) - 0.05 * u**2)

        return tuning.normal_expectation(fails, high=4.1) + tuning.ndtr(-4.1)

    return tuning.Case(curved.problem.replace(model=model, on_failure="failure"), 0.0, tail_probability)


_KNOWN = tuning.PROBLEMS | held_out.PROBLEMS | rough.PROBLEMS | engineering.PROBLEMS
_KNOWN |= {name: getattr(benchmarks, name.replace(" ", "_")) for name in ("four branch", "cantilever", "oscillator")}
_KNOWN |= {"borehole": benchmarks.borehole, "diverging solver": diverging_solver}
_PROBABILITIES = {
    "smooth": {
        **dict.fromkeys(["cantilever", "oscillator", "ripples", "turbine power", "vibration absorber"], 6),
        **{"borehole": 6, "wave resonance": 4, "radio fading": 4},
    },
    "engineering": {"strip footing": 6, "chloride ingress": 2, "crack growth": 2},
    "kinked": {
        **dict.fromkeys(["four branch", "parallel wedge", "axis plateau"], 6),
        **dict.fromkeys(["oblique kink", "coupled modes", "keel clearance", "relief valve"], 4),
        **{"timing slack": 3, "contact force": 3},
    },
    "noisy": {
        "beam with 0.5% noise": 6,
        "curve with 0.1% noise": 6,
        "curve with 1% noise": 6,
        "ratio to 2 decimals": 4,
    },
    "jumps": dict.fromkeys(["ratio or 9999", "collapse by another cause", "choked bridge", "diverging solver"], 4),
}
_QUANTILES = "ripples", "parallel wedge", "vibration absorber", "relief valve", "plain ratio"
_SYSTEMS = systems.PROBLEMS | systems.HELD_OUT

ROWS = {
    **{
        name: Row(kind, seeds, probability(_KNOWN[name]))
        for kind, rows in _PROBABILITIES.items()
        for name, seeds in rows.items()
    },
    **{f"quantile of {name}": Row("quantiles", 4, quantile(_KNOWN[name])) for name in _QUANTILES},
    **{
        f"system of {name}": Row("systems", 4, probability(_SYSTEMS[name]))
        for name in ("four-branch", "multimodal parallel", "pump casing")
    },
    **{f"design of {name}": Row("designs", 4, optimum(designs.PROBLEMS[name])) for name in ("Choi", "tie")},
    "fragility of the oscillator": Row("designs", 3, curve),
}
