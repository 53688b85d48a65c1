"""A cheap formula of a solver's outputs, and a maximum over members. Every truth here is a closed form."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import DEFAULT, KEY, holds
from scipy.stats import norm

import jaxrare
from experiments.problems.composites import fan
from jaxrare import BlackBox, Composite, Problem, below
from jaxrare.inputs._reads import Reads

READS = ["fy", "area"]
SD = np.linalg.norm([0.08, 0.05, 0.06, 0.2])  # of the log of the margin's ratio


def laws(load=1000.0):
    medians = {"theta": (1.0, 0.06), "fy": (300.0, 0.08), "Q": (load, 0.2), "area": (10.0, 0.05)}
    return {name: dist.LogNormal(np.log(median), sd) for name, (median, sd) in medians.items()}


def truth(load=1000.0):
    return norm.sf(np.log(3000 / load) / SD)


def solver(x):
    return {"R": x["fy"] * x["area"]}


def margin(y, x):
    return x["theta"] * y["R"] - x["Q"]


def tie(model=solver, load=1000.0, formula=margin, **options):
    return Problem(Composite(model, READS, formula), laws(load), **options)


def ask(problem, level=0.0, **options):
    return jaxrare.probability(KEY, problem, level, **{"method": DEFAULT} | options)


@pytest.fixture(scope="module")
def result():
    return ask(tie())


def test_only_the_solver_is_learnt(result):
    assert result.converged and holds(result, truth()) and result.calls <= 15
    theta, fy, load, area = result.design.x.T
    np.testing.assert_allclose(result.design.y, theta * fy * area - load, atol=1e-8)
    mean, sd = result.surrogate.predict(np.array([0.9, 280.0, 5000.0, 9.5]))  # a load that no run came near
    assert abs(mean - (0.9 * 280 * 9.5 - 5000)) < 4 * sd < 10


def test_a_journal_holds_the_solvers_runs_and_serves_another_load(tmp_path):
    box = BlackBox(solver, journal=tmp_path / "journal")
    first, second = ask(tie(box)), ask(tie(box, 1100.0))
    header, *lines = map(json.loads, (tmp_path / "journal").read_text().splitlines())
    points = [tuple(line["x"]) for line in lines if "x" in line]
    assert header["inputs"] == READS and len(set(points)) == len(points) == second.calls <= first.calls + 4
    assert second.journal_runs == first.calls and holds(second, truth(1100.0))


def test_a_loaded_result_needs_its_formula_for_its_surrogate_alone(result, tmp_path):
    jaxrare.save(result, path := tmp_path / "tie.npz")
    loaded = jaxrare.load(path)
    assert loaded.estimate == result.estimate and loaded.surrogate is None
    with pytest.raises(ValueError, match=r"load\(path, problem=problem\)"):
        jaxrare.sensitivities(loaded)
    with pytest.raises(ValueError, match="another formula"):
        jaxrare.load(path, problem=tie(formula=lambda y, x: y["R"] - x["Q"]))
    x = np.array([0.9, 280.0, 5000.0, 9.5])
    np.testing.assert_allclose(jaxrare.load(path, problem=tie()).surrogate.predict(x), result.surrogate.predict(x))
    again = ask(tie(load=1100.0), start=loaded)
    assert holds(again, truth(1100.0)) and again.calls <= result.calls + 4
    with pytest.raises(ValueError, match="another model"):
        ask(tie(lambda x: {"R": 1.01 * x["fy"] * x["area"]}), start=loaded)


def test_runs_by_hand_are_those_of_the_solver():
    study = jaxrare.Study(KEY, laws(), threshold=0.0, method=DEFAULT, reads=READS, formula=margin)
    while (x := study.ask()) is not None:
        assert list(x) == READS
        study.tell(x, solver(x))
    assert holds(study.result(), truth()) and study.result().calls <= 15


def test_other_methods_call_it_and_a_formula_cannot_hide_a_failed_run():
    def fragile(x):
        return {"R": jnp.where(x["fy"] > 300, jnp.nan, x["fy"] * x["area"]), "unused": jnp.nan}

    def hiding(y, x):
        return jnp.where(jnp.isnan(y["R"]), 1.0, 0.0) + jnp.nan_to_num(y["R"]) + 0 * x["Q"]

    for model in fragile, BlackBox(fragile):
        found = ask(tie(model, formula=hiding, on_failure="failure"), method=jaxrare.MonteCarlo(samples=400))
        assert found.failed_calls == np.sum(found.design.x[:, 1] > 300) > 0


def test_params_go_to_whichever_takes_them():
    x, scaled = {"fy": 2.0, "area": 3.0}, lambda x, p: p * x["fy"]
    assert Composite(scaled, ["fy"], lambda y, x: y + x["area"])(x, 10.0) == 23
    assert Composite(lambda x: x["fy"], ["fy"], lambda y, x, p: y + p)(x, 10.0) == 12
    assert Composite(scaled, ["fy"], lambda y, x, p: y + p)(x, 10.0) == 30
    command = jaxrare.Command([sys.executable, "-c", "print({fy})"])
    assert Composite(command, ["fy"], margin).model.fn is command


@pytest.mark.parametrize("kind", ["correlated", "copula", "conditional"])
def test_a_point_of_the_read_inputs_lifts_to_one_that_gives_them(kind):
    inputs, options = [dist.Gumbel(3.0, 1.0), dist.LogNormal(0.0, 0.3), 2.0, dist.Normal(1.0, 2.0)], {}
    if kind == "conditional":
        inputs[3] = jaxrare.Conditional(lambda x: dist.Normal(2 * x[1], 0.1))
    elif kind == "copula":
        options["copula"] = jaxrare.inputs.ClaytonCopula(1.0)
    else:
        options["correlation"] = [[1, 0.4, 0.3], [0.4, 1, -0.2], [0.3, -0.2, 1]]
    whole = jaxrare.inputs.input_map(inputs, **options)
    reads, v = Reads.of(whole, (3, 2, 0)), np.array([[1.5, -2.0], [-1.0, 3.0]])
    assert reads.reaches(v).all()
    np.testing.assert_allclose(whole.to_physical(reads.lift(v))[:, [3, 2, 0]], reads.inputs.to_physical(v), rtol=1e-6)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: Composite(solver, "fy", margin), "reads must be a list"),
        (lambda: Composite(solver, ["fy", "fy"], margin), "each once"),
        (lambda: Composite(solver, READS, lambda y: y), r"must take \(y, x\)"),
        (lambda: Problem(Composite(solver, ["fu"], margin), laws()), "reads 'fu'"),
        (lambda: Problem(Composite(sum, [1], margin), [dist.Normal().expand([3])]), "a part of an array"),
        (lambda: jaxrare.StochasticProblem(Composite(solver, READS, margin), laws()), "cannot take a Composite"),
        (lambda: ask(tie().replace(inputs=laws() | {"fy": 1.0, "area": 1.0})), "only constants"),
        (lambda: ask(tie(formula=lambda y, x: y["r"])), "no output 'r'"),
        (lambda: ask(tie(BlackBox(solver), formula=lambda y, x: max(y["R"], 0))), "cannot trace the formula"),
        (lambda: ask(tie(formula=lambda y, x: y)), "the formula must return one scalar"),
        (lambda: ask(tie(), start=(np.ones((3, 4)), np.ones(3))), "the runs of its model"),
        (lambda: ask(tie(), start=({"fy": [300.0], "area": [10.0]}, {"S": [1.0]})), "no output 'R'"),
        (lambda: jaxrare.Study(KEY, laws(), threshold=0.0, reads=READS), "both reads and formula"),
    ],
)
def test_a_mistake_is_named(attempt, words):
    with pytest.raises((TypeError, ValueError), match=words):
        attempt()


@pytest.mark.slow
def test_a_member_that_governs_only_far_out_is_found_among_hundreds():
    case = fan(300)  # that member holds 39% of the probability
    box = BlackBox(lambda x, members=jax.jit(case.problem.model): {"stress": members(x)})  # noqa: B008
    problem = case.problem.replace(model=box, tail="upper")
    found = ask(problem, 1.0, output=lambda y: np.max(np.abs(y["stress"])))
    assert found.converged and holds(found, case.probability) and found.calls <= 40


@pytest.mark.slow
def test_a_design_variable_that_only_the_formula_sees_costs_no_runs(tmp_path):
    box = BlackBox(solver, journal=tmp_path / "journal")

    def problem_of(design):
        def margins(y, x):
            resistance = design["bars"] * x["theta"] * y["R"]
            return {"gap": resistance - x["Q"], "ratio": resistance / x["Q"]}

        return tie(box, formula=margins)

    limit = below("gap", 0.0) | below("ratio", 1.0), 1e-5  # two modes that fail together
    found = jaxrare.optimise(KEY, problem_of, {"bars": (0.5, 2.0)}, cost=lambda d: d["bars"], constraints=[limit])
    exact = truth(1000 / found.design["bars"])
    assert found.converged and found.calls <= 20 and holds(found.constraints[0], exact)
    assert np.exp(-3.5 * DEFAULT.tolerance) < exact / 1e-5 < 1  # the search aims half a tolerance in, and leaves three
    assert json.loads((tmp_path / "journal").read_text().splitlines()[0])["inputs"] == READS


@pytest.mark.slow
def test_derivatives_in_a_law_the_params_and_what_the_formula_captures():
    def estimate(load, size, factor):
        model = Composite(lambda x, p: p * x["fy"] * x["area"], READS, lambda y, x: factor * x["theta"] * y - x["Q"])
        inputs = laws() | {"Q": dist.LogNormal(jnp.log(load), 0.2)}
        return ask(Problem(model, inputs, params=size), method=jaxrare.ActiveKriging(max_calls=24)).estimate

    value, slopes = jax.jit(jax.value_and_grad(estimate, (0, 1, 2)))(1000.0, 1.0, 1.0)
    density = norm.pdf(np.log(3) / SD) / SD
    assert value == pytest.approx(truth(), rel=0.04)
    np.testing.assert_allclose(slopes, [density / 1000, -density, -density], rtol=0.06)


def collapsing(u):
    return jnp.where(u[0] > 4, 1e30, jnp.stack([u[0], 0.5 * u[1], -0.5 * u[1]]))


def resonance(u):
    """Over 60 frequencies. The peak is about 4 + u[0], wherever it is."""
    return (4 + u[0]) / (1 + ((np.linspace(-1, 1, 60) - 0.08 * u[1]) / 0.15) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("model, threshold", [(collapsing, 5.0), (resonance, 8.0)])
def test_a_maximum_that_jumps_or_moves_is_learnt_alone_and_no_run_is_lost(model, threshold, tmp_path):
    across = np.linspace(-8, 8, 4001)
    gains = np.array([np.max(resonance([-3, u])) for u in across]) if model is resonance else 1 + 0 * across
    truth = np.average(norm.sf(8 / gains - 4), weights=norm.pdf(across))
    journal, inputs, sizes = tmp_path / "runs.jsonl", [dist.Normal(0.0, 1.0)] * 2, []
    journal.touch()
    box = BlackBox(model, journal=journal)

    for one in model, box, box:
        found = jaxrare.probability(KEY, Problem(one, inputs, tail="upper"), threshold, output=jnp.max, method=DEFAULT)
        assert found.converged and found.estimate == pytest.approx(truth, rel=0.04)
        assert len(found.design.x) == found.calls
        sizes.append(journal.read_text().count('"x"'))
    assert sizes == [0, found.calls, found.calls]


@pytest.mark.slow
@pytest.mark.parametrize("collapse, truth", [(4.0, [4.0, 4.0]), (np.inf, [5.0, 4.5])])
def test_later_levels_learn_what_the_first_did(collapse, truth):
    def model(u):
        return jnp.where(u[0] > collapse, 1e30, jnp.stack([u[0], 0.5 * u[1], -0.5 * u[1]]))

    problem = Problem(model, [dist.Normal(0.0, 1.0)] * 2, tail="upper")
    found = jaxrare.probability(KEY, problem, [5.0, 4.5], output=jnp.max, method=DEFAULT)
    assert found.converged.all() and np.asarray(found.estimate) == pytest.approx(norm.sf(truth), rel=0.04)
