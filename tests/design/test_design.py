"""Design under rare-event constraints, and fragility curves, against closed forms."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import DEFAULT, KEY, normals
from page import Page
from scipy import optimize
from scipy.special import ndtr, ndtri

import jaxrare
from jaxrare import below
from jaxrare.cli._design_file import DesignFile
from jaxrare.design import _sqp

BOUNDS = {"a": (1.0, 9.0), "b": (1.0, 9.0)}


def cables(x, d):
    """Two cables share a load of 5. The margin is normal."""
    return {"margin": d["a"] * (1 - 0.05 * x[0]) + d["b"] * (1 - 0.08 * x[1]) - 5}


def family(model=cables):
    return lambda d: jaxrare.Problem(model, normals(), params=d)


def price(d):
    return 1.1 * d["a"] + d["b"]


def margin_at(alpha, a, b):
    return a + b - 5 + ndtri(alpha) * np.hypot(0.05 * a, 0.08 * b)


def probability_at(d):
    return ndtr((5 - d["a"] - d["b"]) / np.hypot(0.05 * d["a"], 0.08 * d["b"]))


def least_price(limit, bounds=BOUNDS):
    safe = {"type": "ineq", "fun": lambda d: margin_at(limit, *d)}
    return optimize.minimize(lambda d: 1.1 * d[0] + d[1], [4, 4], bounds=[*bounds.values()], constraints=safe).fun


def best_margin():
    """At 1e-7, for a price of 7."""
    return -optimize.minimize_scalar(lambda a: -margin_at(1e-7, a, 7 - 1.1 * a), bounds=(1, 5.4)).fun


def sized(limit=1e-7, bounds=BOUNDS, model=cables, method=DEFAULT, **options):
    constraints = [(below("margin", 0), limit)]
    return jaxrare.optimise(KEY, family(model), bounds, cost=price, constraints=constraints, method=method, **options)


@pytest.fixture(scope="module")
def best():
    return sized()


@pytest.mark.slow
def test_the_design_is_the_cheapest_that_meets_its_limit(best):
    (found,), truth = best.constraints, probability_at(best.design)
    assert best.converged and best.binding.tolist() == [True] and best.calls == len(best.runs.x) < 50
    assert best.cost == pytest.approx(price(best.design))
    assert best.cost == pytest.approx(least_price(1e-7), rel=0.005)
    assert found.estimate <= 1e-7 and found.estimate == pytest.approx(truth, rel=DEFAULT.tolerance)
    assert best.stricter_cost[0] == pytest.approx(least_price(1e-8), rel=0.005)
    assert best.on_bounds == {"a": 0, "b": 0} and "Its limit of 1e-07 binds" in repr(best)


@pytest.mark.slow
def test_an_optimum_is_saved_whole(best, tmp_path):
    jaxrare.save(best, tmp_path / "best.npz")
    again = jaxrare.load(tmp_path / "best.npz")
    assert repr(again) == repr(best) and json.dumps(again.to_dict()) == json.dumps(best.to_dict())
    np.testing.assert_array_equal(again.runs.x, best.runs.x)


@pytest.mark.slow
def test_the_report_of_a_design(best, tmp_path):
    jaxrare.report(best, tmp_path / "best.html")
    page = Page(tmp_path / "best.html")
    assert "Not available" not in "".join(page.text.values()) and len(page.rows["runs"]) == 1 + best.calls
    assert page.row("design", "a") == [f"{best.design['a']:.6g}", "1 to 9"]
    assert float(*page.row("design", "cost")) == pytest.approx(least_price(1e-7), rel=0.005)
    assert page.rows["constraints"][1][3:5] == ["1e-07", "binds"] and "margin" in page.pictures["validation"]


@pytest.mark.parametrize("seed", range(5))
def test_the_sqp_agrees_with_scipy_on_convex_problems(seed):
    rng = np.random.default_rng(seed)
    slope, centres = rng.normal(size=4), 0.5 + 0.15 * rng.normal(size=(3, 4))
    found = _minimum(rng.uniform(size=4), jax.tree_util.Partial(_balls, slope, centres))
    inside = {"type": "ineq", "fun": lambda x: 0.6 - ((x - centres) ** 2).sum(axis=1)}
    exact = optimize.minimize(lambda x: slope @ x, centres.mean(axis=0), bounds=[(0, 1)] * 4, constraints=inside)
    assert found.values[0] == pytest.approx(exact.fun, abs=1e-4) and found.values[1:].min() > -1e-5


def _balls(slope, centres, x):
    return jnp.hstack([slope @ x, 0.6 - ((x - centres) ** 2).sum(axis=1)])


@jax.jit
def _minimum(start, fn):
    return _sqp.minimise(fn, start, jnp.zeros(4), jnp.ones(4), 0.1, jnp.full(3, 100.0))


SAFE = (below("margin", 0), 1e-3)


class OneColumn(jaxrare.learning.InitialDesign):
    def points(self, key, task):
        return jnp.ones((5, 1))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"bounds": {}}, "bounds must be a dict"),
        ({"bounds": {"a": (2, 1), "b": (1, 2)}}, "'a' must be finite, with the lower first"),
        ({"bounds": {"a": 2, "b": (1, 2)}}, "'a' must be two numbers"),
        ({"bounds": [(0, 1)] * 21}, "at most 20"),
        ({"constraints": SAFE}, "constraint 0 must be a pair"),
        ({"constraints": [(below("margin", 0), 0.999)]}, "the limit of constraint 0 must be a probability"),
        ({"constraints": [lambda d: d["a"] - 2]}, "nothing here needs the model"),
        ({"constraints": [SAFE, lambda d: d["a"] > 2]}, "a margin, not True or False"),
        ({"constraints": [(below("sag", 0), 1e-3)]}, "sag"),
        ({"constraints": [(0.0, 1e-3)]}, r"the outputs \['margin'\]"),
        ({"cost": 3.0}, "cost must be a function"),
        ({"cost": lambda d: np.log(d["a"])}, "jax.numpy"),
        ({"cost": lambda d: jnp.log(-d["a"])}, "the cost is not finite"),
        ({"method": jaxrare.FORM()}, "method must be jaxrare.ActiveKriging"),
        ({"method": jaxrare.ActiveLearning(initial_design=OneColumn())}, r"OneColumn must give .* \(n, 2\)"),
        ({"problem_of": family()({"a": 1.0, "b": 1.0})}, "a function from a design to a Problem"),
        ({"problem_of": lambda d: cables}, "must return a jaxrare.Problem"),
        ({"problem_of": lambda d: jaxrare.Problem(sum, [dist.Normal(0.0, d["a"] - 2)])}, "at a = 1, b = 1"),
    ],
)
def test_bad_arguments_are_refused_by_name(changes, words):
    arguments = {"problem_of": family(), "bounds": BOUNDS, "cost": price, "constraints": [SAFE]} | changes
    with pytest.raises((TypeError, ValueError), match=words):
        jaxrare.optimise(KEY, **arguments)


@pytest.mark.slow
def test_an_impossible_limit_a_bound_and_a_spent_budget_are_said_plainly(tmp_path):
    with pytest.warns(jaxrare.ConvergenceWarning, match="No design was found"):
        none = sized(bounds={"a": (1.0, 3.0), "b": (1.0, 3.0)})
    assert none.status == jaxrare.Status.NO_FEASIBLE_DESIGN and none.on_bounds == {"a": 1, "b": 1}
    jaxrare.report(none, tmp_path / "none.html")
    page = Page(tmp_path / "none.html")
    assert "did not converge (no_feasible_design)" in page.text["top"] and "is not met" in page.text["constraints"]
    narrow = {"a": (1.0, 3.0), "b": (1.0, 9.0)}
    bounded = sized(bounds=narrow)
    assert bounded.converged and "on its upper bound" in repr(bounded)
    assert bounded.cost == pytest.approx(least_price(1e-7, narrow), rel=0.005)
    with pytest.warns(jaxrare.ConvergenceWarning, match="budget"):
        assert sized(method=jaxrare.ActiveKriging(max_calls=9)).status == jaxrare.Status.MAX_CALLS


@pytest.mark.slow
def test_the_best_quantile_for_a_price(best):
    worst, budget = jaxrare.QuantileOf("margin", 1e-7, tail="lower", maximise=True), [lambda d: 7 - price(d)]
    found = jaxrare.optimise(KEY, family(), BOUNDS, cost=worst, constraints=budget, method=DEFAULT, start=best)
    exact = best_margin()
    # The tolerance of 4% in a probability of 1e-7 is 0.002 of margin.
    assert found.converged and found.cost == pytest.approx(exact, abs=0.005)
    assert margin_at(1e-7, **found.design) == pytest.approx(exact, abs=0.01)


@pytest.mark.slow
def test_a_black_box_resumes_from_its_journal(tmp_path):
    made = []

    def solver(x, d):
        made.append(x)
        if len(made) == 12:
            raise KeyboardInterrupt
        return cables(x, d)

    box = jaxrare.BlackBox(solver, journal=tmp_path / "runs.jsonl")
    with pytest.raises(KeyboardInterrupt):
        sized(model=box)
    found = sized(model=box)
    assert found.converged and len(made) == found.calls + 1 and probability_at(found.design) < 1.1e-7


@pytest.mark.slow
def test_gradients_of_a_black_box_in_its_inputs_and_its_design():
    def adjoint(x, d):
        slopes = [-0.05 * d["a"], -0.08 * d["b"], 1 - 0.05 * x[0], 1 - 0.08 * x[1]]
        return cables(x, d), {"margin": slopes}

    method = jaxrare.ActiveKriging(gradients=True, max_calls=64)
    found = sized(model=jaxrare.BlackBox(adjoint, gradient=True), method=method)
    assert found.converged and found.cost == pytest.approx(least_price(1e-7), rel=0.005)


@pytest.mark.slow
def test_optimisations_under_replicate():
    def cost(key):
        constraints = [(below("margin", 0), 1e-7)]
        return jaxrare.optimise(key, family(), BOUNDS, cost=price, constraints=constraints, method=DEFAULT)

    found = jaxrare.replicate(cost, KEY, 2)
    assert found.converged.all() and np.asarray(found.cost) == pytest.approx(least_price(1e-7), rel=0.005)


@pytest.mark.slow
def test_a_fragility_curve_and_the_plots(best, tmp_path):
    ages = np.arange(0.0, 61, 10)

    def corroded(age):
        return {"a": 4.5 - 0.02 * age, "b": 2.5 - 0.01 * age}

    curve = jaxrare.fragility(KEY, lambda age: family()(corroded(age)), ages, below("margin", 0), method=DEFAULT)
    assert curve.converged and np.asarray(curve.estimate) == pytest.approx(probability_at(corroded(ages)), rel=0.05)
    jaxrare.save(curve, tmp_path / "curve.npz")
    line = jaxrare.plots.fragility(jaxrare.load(tmp_path / "curve.npz")).lines[0]
    np.testing.assert_allclose(line.get_ydata(), curve.estimate)
    jaxrare.report(tmp_path / "curve.npz", tmp_path / "curve.html")
    assert Page(tmp_path / "curve.html").row("answer", "60")[0] == f"{curve.estimate[-1]:.4g}"
    assert jaxrare.plots.cost_history(best).lines[0].get_ydata()[-1] == pytest.approx(best.cost)
    star = jaxrare.plots.feasible_region(best).lines[-1].get_xydata()
    np.testing.assert_allclose(star[0], [*best.design.values()])


@pytest.mark.slow
def test_the_exploration_of_a_rare_curve_ends():
    """Its tests lie at the corners of a box, which in four inputs are twice as far out as the event."""

    def loaded(load):
        return jaxrare.Problem(lambda x: 6 - x.sum() / 2, [dist.Normal(load, 1.0), *normals(3)])

    curve = jaxrare.fragility(KEY, loaded, [0.0, 2.0, 4.0], 0.0, method=jaxrare.ActiveKriging(max_calls=64))
    assert curve.converged and np.asarray(curve.estimate) == pytest.approx(ndtr([-6, -5, -4]), rel=0.05)


STUDY = """
[model]
python = "cables:margin"
[design]
a = { low = 1, high = 9 }
b = { low = 1, high = 9 }
[inputs]
first = { distribution = "normal", mean = "a", cov = 0.05 }
second = { distribution = "normal", mean = "b", cov = 0.08 }
[goal]
cost = "1.1 * a + b"
[[constraints]]
threshold = 0
probability = 1e-7
[[constraints]]
require = "a <= 4 * b"
[method]
max_calls = 64
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "cables.py").write_text("def margin(x):\n    return x['first'] + x['second'] - 5\n")
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


@pytest.mark.slow
def test_the_command_line_finds_saves_and_draws_a_design(study, run):
    code, out, _ = run("optimise", study, "--json", "--save", study.parent / "best.npz")
    found = json.loads(out)
    assert code == 0 and found["cost"] == pytest.approx(least_price(1e-7), rel=0.005)
    assert probability_at(found["design"]) < 1.1e-7
    again = json.loads(run("optimise", study, "--json")[1])
    assert again["design"] == found["design"] and again["journal_runs"] == found["calls"]
    assert run("plot", study.parent / "best.npz")[0] == 0 and (study.parent / "best.png").exists()


@pytest.mark.slow
def test_the_best_quantile_from_a_study_file_and_its_report(study, run):
    goal = STUDY[STUDY.index("cost = ") : STUDY.index("[method]")]
    other = 'alpha = 1e-7\ntail = "lower"\nmaximise = true\n[[constraints]]\nrequire = "1.1 * a + b <= 7"\n'
    study.write_text(STUDY.replace(goal, other))
    code, out, _ = run("optimise", study, "--json", "--save", study.parent / "best.npz")
    assert code == 0 and json.loads(out)["cost"] == pytest.approx(best_margin(), abs=0.005)
    assert run("report", study.parent / "best.npz")[0] == 0
    assert float(*Page(study.parent / "best.html").row("design", "q")) == pytest.approx(best_margin(), abs=0.005)


def test_check_shows_a_design_and_run_points_to_optimise(study, run):
    code, out, _ = run("check", study)
    assert code == 0 and "1.1 * a + b = 10.5" in out and "P(the output < 0.0) <= 1e-07" in out
    code, _, err = run("run", study)
    assert code == 2 and "jaxrare optimise" in err


def test_a_formula_moves_its_parameter_however_the_key_is_spelt(study):
    lognormal = 'distribution = "lognormal", "Log Mean" = "log(a)", log_sd = 0.05'
    study.write_text(STUDY.replace('distribution = "normal", mean = "a", cov = 0.05', lognormal))
    problem = DesignFile(study, None, None).problem_at(sum, {"a": 2.0, "b": 3.0})
    assert problem.inputs["first"].loc == pytest.approx(np.log(2))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("1.1 * a + b", "1.1 * a + c", "'c' is no design variable"),
        ("1.1 * a + b", "__import__('os').getcwd()", "cannot be part of a formula"),
        ("a <= 4 * b", "a - b", "must compare with <= or >="),
        ("probability = 1e-7", "probability = 7", "constraints.probability"),
        ("a = { low = 1, high = 9 }", "a = { low = 9, high = 1 }", "with the lower first"),
    ],
)
def test_a_bad_design_file_names_its_fault(study, run, old, new, words):
    study.write_text(STUDY.replace(old, new))
    code, _, err = run("optimise", study)
    assert code == 2 and words in err
