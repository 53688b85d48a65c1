"""Gradients that a simulator gives: how they are read, kept, checked and learnt from."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import KEY, holds, normals
from scipy.special import ndtr

import jaxrare
from jaxrare import BlackBox, Command, Problem, Status, above, below
from jaxrare._engine.questions import validate_outside_jax
from jaxrare.io._journal import Journal, Point, Run
from jaxrare.learning.policies._gradient_check import check_run, gradient_check
from jaxrare.problem._runs import Batch, Runs
from jaxrare.simulators._gradients import read_gradients
from jaxrare.simulators._runner import Call

SLOPED = jaxrare.ActiveKriging(gradients=True, max_calls=64)
INPUTS = {"k": dist.LogNormal(np.zeros(2), 0.3), "fixed": 2.0, "load": dist.Gumbel(1.0, 0.2)}
U = np.random.default_rng(0).normal(size=(3, 3))


def two(x):
    return {"sag": x["load"] * x["fixed"] / jnp.prod(x["k"]), "stress": x["load"] ** 2 + x["k"][0]}


def one(x):
    return two(x)["sag"]


def vector(x):
    return jnp.stack(list(two(x).values()))


def read(fn, level, output=None, batched=False):
    """The gradients that a method is told at the points U."""
    problem = Problem(BlackBox(fn, gradient=True), INPUTS, tail="upper")
    asked = validate_outside_jax("probability", KEY, problem, level, SLOPED, None, output)
    points = [Point(tuple(row)) for row in np.asarray(asked.task.inputs.to_physical(U)).tolist()]
    call = Call(fn, batched, problem._layout, (), asked.goal.reader is not None, problem._layout)
    runs = [run for own, group in call.jobs(points) for run in own(group)]
    return runs[0].complaint or np.asarray(read_gradients(asked, runs, U))


def exact(fn):
    problem = Problem(fn, INPUTS)
    inputs = jaxrare.inputs.input_map(INPUTS)
    return np.asarray(jax.jit(jax.vmap(jax.grad(lambda u: fn(problem._layout.argument(inputs.to_physical(u))))))(U))


def with_jacobian(fn):
    return jax.jit(lambda x: (fn(x), jax.jacobian(fn)(x)))


@pytest.mark.parametrize("batched", [False, True])
def test_each_form_of_gradient_is_read_as_jax_differentiates_the_model(batched):
    def told(fn, *question):
        return read(jax.vmap(with_jacobian(fn)) if batched else with_jacobian(fn), *question, batched=batched)

    sag, stress = exact(one), exact(lambda x: two(x)["stress"])
    np.testing.assert_allclose(told(one, 9.0), -sag, rtol=1e-9)
    np.testing.assert_allclose(told(two, 9.0, "stress"), -stress, rtol=1e-9)
    np.testing.assert_allclose(told(vector, 9.0, 1), -stress, rtol=1e-9)
    np.testing.assert_allclose(told(two, above("sag", 9) | below("stress", 0)), np.stack([-sag, stress], 1), rtol=1e-9)
    product = exact(lambda x: two(x)["sag"] * two(x)["stress"])
    np.testing.assert_allclose(told(two, 9.0, lambda y: y["sag"] * y["stress"]), -product, rtol=1e-7)


def test_a_constant_needs_no_derivative_and_a_nan_loses_only_its_own_gradient():
    def partly(x):
        y, gradient = with_jacobian(two)(x)
        return y, {"sag": {name: gradient["sag"][name] for name in ("k", "load")}, "stress": {"k": [1, np.nan]}}

    found = read(partly, above("sag", 9) | above("stress", 9))
    np.testing.assert_allclose(found[:, 0], -exact(one), rtol=1e-9)
    assert np.isnan(found[:, 1]).all()


@pytest.mark.parametrize(
    ("returned", "words"),
    [
        (1.0, "must return a pair"),
        ((1.0, [1.0, 2.0]), "must have 4 numbers"),
        ((1.0, {"lode": 1.0}), "has an entry 'lode'"),
    ],
)
def test_a_malformed_gradient_ends_the_study_and_its_run_is_kept(returned, words, tmp_path):
    box = BlackBox(lambda x: returned, gradient=True, journal=tmp_path / "runs.jsonl")
    with pytest.raises(ValueError, match=words):
        jaxrare.probability(KEY, Problem(box, INPUTS), 0.0, method=jaxrare.MonteCarlo(samples=100))
    assert (tmp_path / "runs.jsonl").read_text().count('"y": 1.0') == 1


def test_a_model_without_gradients_is_refused_before_any_run():
    with pytest.raises(ValueError, match=r"BlackBox\(fn, gradient=True\)"):
        jaxrare.probability(KEY, Problem(BlackBox(pytest.fail), normals()), 0.0, method=SLOPED)


def test_the_journal_keeps_gradients_whatever_the_order_of_the_inputs(tmp_path):
    def journal(*names):
        return Journal(tmp_path / "runs.jsonl", {"inputs": list(names), "params": None, "stochastic": False})

    with journal("a", "b") as first:
        first.add(Run(Point((1.0, 2.0)), {"p": 0.0, "q": 1.0}, gradient={"q": (3.0, np.inf)}))
    with journal("b", "a") as second:
        assert [run.gradient for run in second.runs.values()] == [{"q": (np.inf, 3.0)}]


def checked(model, gradient, seed):
    """The verdict after as many check runs as it asks for."""
    u = np.random.default_rng(seed).uniform(-3, 3, (6, 5))
    runs = Runs.empty(16, 5)._replace(gradients=jnp.zeros((16, 5)))
    for step in range(3):
        batch = check_run(jax.random.key(seed + step), runs) if step else Batch(u)
        points = np.asarray(batch.u)
        runs = runs.append(batch, np.array([*map(model, points)]), gradients=np.array([*map(gradient, points)]))
    return bool(gradient_check(runs).fails), int(runs.size) - 6


@pytest.mark.parametrize("seed", range(8))
def test_the_check_passes_true_gradients_and_fails_wrong_ones(seed):
    weights = np.array([3.0, -1.0, 0.5, 2.0, 0.1])

    def model(u):
        return round(weights @ u + 0.2 * u[0] * u[1] + abs(u[2]), 3)

    def true(u):
        return weights + np.array([0.2 * u[1], 0.2 * u[0], np.sign(u[2]), 0, 0])

    assert checked(model, true, seed) == (False, 1)
    for wrong in lambda u: -true(u), lambda u: 2 * true(u), lambda u: true(u)[::-1], np.zeros_like:
        assert checked(model, wrong, seed) == (True, 2)


SOLVER = """
import sys
a, b = map(float, sys.argv[1:])
print(f"margin = {5 - 0.6 * a - 0.8 * b:.9e}")
open("slopes.txt", "w").write(f"{-0.6 * SIGN:.6e}, {-0.8:.6e}".replace("e", "D"))
"""
STUDY = """
[model]
command = ["python", "solver.py", "{a}", "{b}"]
gradient = { file = "slopes.txt" }
[inputs]
a = { distribution = "normal", mean = 0, sd = 1 }
b = { distribution = "normal", mean = 0, sd = 1 }
[goal]
threshold = 0
[method]
max_calls = 64
"""


def test_a_command_reads_a_gradient_for_each_output_and_does_without_one_that_is_missing(tmp_path):
    code = "print('f 1.5'); print('g 2'); print('df 3E0'); print('df -4')"
    outputs = {
        "f": {"pattern": r"^f (\S+)", "gradient": {"pattern": r"^df (\S+)"}},
        "g": {"pattern": r"^g (\S+)", "gradient": {"file": "dg.txt"}},
    }
    with pytest.warns(UserWarning, match="the solver wrote no dg.txt"):
        found = Command([sys.executable, "-c", code], outputs=outputs, folder=tmp_path)([0.0, 0.0])
    assert found == ({"f": 1.5, "g": 2.0}, {"f": [3.0, -4.0]})


@pytest.mark.parametrize("text", ["0,5 -1,25E-3", "0,5;2", "3\n0,5\n"])
def test_a_gradient_with_decimal_commas_is_named_and_loses_only_itself(text, tmp_path):
    code = f"print(1.5); open('slopes', 'w').write({text!r})"
    with pytest.warns(UserWarning, match="'0,5' seems to have a decimal comma"):
        value, gradient = Command([sys.executable, "-c", code], gradient={"file": "slopes"}, folder=tmp_path)([0.0] * 2)
    assert value == 1.5 and gradient is None


@pytest.mark.slow
def test_wrong_gradients_end_a_study_and_mended_ones_finish_it(tmp_path, run):
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "solver.py").write_text(SOLVER.replace("SIGN", "-3"))
    assert "d/d a 1.8, d/d b -0.8" in run("check", tmp_path)[1]
    code, out, _ = run("run", tmp_path, "--json")
    assert (code, json.loads(out)["status"]) == (3, "wrong_gradients") and json.loads(out)["calls"] < 12

    (tmp_path / "solver.py").write_text(SOLVER.replace("SIGN", "1"))
    code, out, err = run("run", tmp_path, "--json", "--verify", "6")
    found = json.loads(out)
    assert code == 0 and "gives other gradients" in err and found["details"]["agrees"]
    assert found["estimate"] == pytest.approx(ndtr(-5), rel=SLOPED.tolerance)
    assert json.loads(run("run", tmp_path, "--json", "--verify", "6")[1])["estimate"] == found["estimate"]


@pytest.mark.slow
def test_a_black_box_and_a_study_by_hand_learn_what_a_jax_model_does():
    case = jaxrare.benchmarks.single_region()
    both = jax.jit(jax.value_and_grad(case.problem.model))
    traced = jaxrare.probability(KEY, case.problem, 0.0, method=SLOPED)
    boxed = jaxrare.probability(KEY, Problem(BlackBox(both, gradient=True), case.problem.inputs), 0.0, method=SLOPED)
    study = jaxrare.Study(KEY, case.problem.inputs, threshold=0.0, method=SLOPED)
    while (x := study.ask()) is not None:
        y, gradient = jax.vmap(both)(x)
        study.tell(x, y, gradient=gradient)
    for found in boxed, study.result():
        assert found.status == Status.CONVERGED and holds(found, case.probability)
        np.testing.assert_allclose(found.surrogate._gradients[:4], traced.surrogate._gradients[:4], rtol=1e-6)

    rarer = jaxrare.probability(KEY, case.problem, -0.5, method=SLOPED, start=traced)
    np.testing.assert_array_equal(rarer.surrogate._gradients[:8], traced.surrogate._gradients[:8])
