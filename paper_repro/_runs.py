"""Runs of the kriging methods, kept on disk."""

import copy
from dataclasses import replace

import jax
import numpy as np

import jaxrare
from experiments import default_method
from experiments._harness import RESULTS, ask, stored_runs

KEY = jax.random.key(0)


def sized(method, options):
    """The method as it is, or for a smoke run a small one that several problems can share."""
    if not options.quick:
        return method
    changes = {"samples": 20_000, "max_calls": 48} | ({"q_ref": None} if hasattr(method, "q_ref") else {})
    return replace(method, **changes)


def outputs(problem, u):
    """The true model at points of standard space."""
    x = jaxrare.inputs.input_map(problem.inputs).to_physical(u)
    named = isinstance(problem.inputs, dict)
    return jax.vmap(problem.model)(dict(zip(problem.inputs, x.T, strict=True)) if named else x)


def stops(history, passes):
    """The rows at which the stopping rule has held ``passes`` times running."""
    return np.flatnonzero(np.convolve(history["passed"], np.ones(passes))[: len(history["passed"])] == passes)


def histories(study, name, question, case, method, options):
    """Fifty runs, each as its history. One that runs on past its stop serves the table and the figure alike."""
    method = sized(method, options)

    def run(key):
        result = ask(question, key, case, method)
        cut_off = result.calls == method.max_calls and not len(stops(result.history, method.passes))
        if cut_off and method.run_on and not options.quick:
            result = ask(question, key, case, replace(method, run_on=False, max_calls=500))
        return {column: result.history[column] for column in ("calls", "estimate", "cov", "passed")}

    return stored_runs(study, name, run, 50, options)


def at_stop(runs, passes):
    """Each run's figures where it stops. A run whose new points were all filtered out stops there."""
    each = [dict(zip(runs, columns, strict=True)) for columns in zip(*runs.values(), strict=True)]
    rows = np.array([[*stops(history, passes), len(history["calls"]) - 1][0] for history in each])
    columns = {name: np.array([run[row] for run, row in zip(runs[name], rows, strict=True)]) for name in runs}
    return columns | {"iterations": rows + 1}


def single_run(name, question, case, method, options):
    path = options.results / "single" / f"{'-'.join(name.split())}.npz"
    if options.fresh or not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        jaxrare.save(ask(question, KEY, case, sized(method, options)), path)
    return jaxrare.load(path)


def default_runs(question, name, options):
    """The default method's runs are those of ``experiments.default_method``. A smoke run only reads them."""
    shared = copy.copy(options)
    shared.results, shared.fresh, shared.only = RESULTS, False, [] if options.quick else [""]
    return default_method.runs_of("default", question, name, shared)
