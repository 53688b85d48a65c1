"""A run is used only for the model, the params and the design that it was made with."""

import json
import math
import shutil
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import stored_models
from common import DEFAULT, KEY, TESTS, normals, plane, standard
from scipy.special import ndtri

import jaxrare
from jaxrare import BlackBox, JournalError, Problem
from jaxrare.design._box import Box
from jaxrare.design._family import family_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxrare.ConvergenceWarning")

FEW = jaxrare.MonteCarlo(samples=12)
BOUNDS = {"force": (1, 20), "arm": (-1, 1), "mean": (0, 1)}
BOX = BlackBox(lambda x, p: 8 - p["moment"] + x[0] + x[1])


def lever(moment, mean=lambda _: 0.0):
    return lambda d: Problem(BOX, [dist.Normal(mean(d), 1.0), dist.Normal()], params={"moment": moment(d)})


def held(d):
    moment = d["force"] * d["arm"]
    return Problem(BlackBox(lambda x: moment + x[0]), [dist.Normal(d["mean"], 1.0)])


def printed(d):
    return Problem(BlackBox(jaxrare.Command(["echo", f"{d['force'] * d['arm']}", "{a}"])), {"a": dist.Normal()})


@pytest.mark.parametrize(
    ("problem_of", "bounds", "reaching"),
    [
        (lever(lambda d: d["force"] * d["arm"], lambda d: d["mean"]), BOUNDS, (0, 1)),
        (lever(lambda d: jnp.where(jnp.abs(d["force"] - 5) < 0.01, 1, 0)), BOUNDS, (0,)),
        (lever(lambda d: d["force"] if d["arm"] > 0.5 else 0), BOUNDS, (0, 1, 2)),
        (lever(lambda d: d["force"] * math.sin(d["arm"])), BOUNDS | {"mean": (1, 1)}, (0, 1)),
        (lever(lambda d: (2 * d)[:2].prod(), lambda d: d[2]), [*BOUNDS.values()], (0, 1)),
        (lever(lambda d: (lambda a, _, c: a * c)(*d)), [*BOUNDS.values()], (0, 2)),
        (lever(lambda _: 1.0, lambda d: d["mean"]), BOUNDS, ()),
        (held, BOUNDS, (0, 1)),
        (printed, BOUNDS, (0, 1, 2)),
    ],
)
def test_a_variable_is_left_out_only_if_it_cannot_reach_the_model(problem_of, bounds, reaching):
    assert family_of(problem_of, Box.of(bounds))[0].reaching == reaching


def test_a_design_that_cannot_be_followed_is_refused():
    state = SimpleNamespace()
    box = BlackBox(lambda x: state.force + x[0])

    def in_place(d):
        state.force = d["force"]
        return Problem(box, [dist.Normal(d["mean"], 1.0)])

    with pytest.raises(ValueError, match="in place"):
        family_of(in_place, Box.of(BOUNDS))
    _, joint = family_of(lever(lambda d: d["arm"], lambda d: float(17 < d["force"] < 18)), Box.of(BOUNDS))
    with pytest.raises(TypeError, match="cannot trace"):
        joint.model.at((17.5, 0.0, 0.5))


@pytest.mark.slow
def test_the_force_on_a_lever_is_limited():
    constraints, bounds = [(0.0, 1e-6), lambda d: d["arm"] - 0.2], {"force": (1, 20), "arm": (-1, 1)}
    problem_of = lever(lambda d: d["force"] * d["arm"])
    best = jaxrare.optimise(
        KEY, problem_of, bounds, cost=lambda d: -d["force"], constraints=constraints, method=DEFAULT
    )
    assert best.converged and best.design["force"] == pytest.approx((8 + 2**0.5 * ndtri(1e-6)) / 0.2, rel=0.015)


class Margin:
    calls = 0

    def __call__(self, x, p):
        self.calls += 1
        return 3 * p.get("R", 1) - p.get("S", 1) + x[0]


def sampled(problem_of, bounds):
    """The joint problem takes any method, and this one compiles quickly."""
    return jaxrare.probability(KEY, family_of(problem_of, Box.of(bounds))[1], 0.0, method=FEW)


@pytest.mark.parametrize("closure", [False, True])
def test_a_journal_knows_where_the_design_went(tmp_path, closure):
    model = Margin()

    def curve(params):
        def problem_of(d):
            p = params(d[0])
            box = BlackBox((lambda x: model(x, p)) if closure else model, journal=tmp_path / "j")
            return Problem(box, normals(1), params=None if closure else p)

        return sampled(problem_of, [(0, 2)])

    first = curve(lambda v: {"R": v, "S": 1.0})
    assert curve(lambda v: {"R": v, "S": 1.0}).estimate == first.estimate and model.calls == 12
    for other in lambda v: {"R": 1.0, "S": v}, lambda v: {"R": v * v, "S": 1.0}:
        with pytest.raises(JournalError, match="another model"):
            curve(other)


def test_a_journal_knows_the_names_of_params(tmp_path):
    problem = standard(BlackBox(Margin(), journal=tmp_path / "j"), params={"R": 2.0})
    jaxrare.probability(KEY, problem, 0.0, method=FEW)
    with pytest.raises(JournalError, match="params"):
        jaxrare.probability(KEY, problem.replace(params={"S": 2.0}), 0.0, method=FEW)


def test_bounds_may_be_reordered_after_a_list_of_inputs(tmp_path):
    box, journal = BlackBox(Margin(), journal=tmp_path / "j"), tmp_path / "j"
    ordered, turned = {"R": (1, 2), "S": (1, 3)}, {"S": (1, 3), "R": (1, 2)}
    for bounds in ordered, turned:
        sampled(lambda d: Problem(box, normals(1), params=d), bounds)
    header, *lines = map(json.loads, journal.read_text().splitlines())
    x, y = (np.array([line[key] for line in lines if "x" in line]) for key in "xy")
    assert box.fn.calls == 24 and y == pytest.approx(x @ [1, 3, -1])
    # As a release wrote it: columns by position, and no digests.
    old = [header | {"inputs": ["0", "1", "2"]}, *({k: v for k, v in at.items() if k != "params"} for at in lines)]
    journal.write_text("".join(json.dumps(line) + "\n" for line in old))
    with pytest.raises(JournalError, match="another model"):
        sampled(lambda d: Problem(box, normals(1), params=d), turned)
    assert sampled(lambda d: Problem(box, normals(1), params=d), ordered).journal_runs == 12


def test_the_journal_of_a_released_curve_is_checked_once(tmp_path):
    journal = Path(shutil.copy(TESTS / "stored" / "version-2/curve.journal.jsonl", tmp_path))
    with pytest.raises(JournalError, match="another model"):
        jaxrare.fragility(
            KEY, lambda v: stored_models.loaded(journal)(2 * v - 2), stored_models.LOADS, jaxrare.below("margin", 0)
        )
    joint = family_of(lambda d: stored_models.loaded(journal)(d["value"]), Box.of({"value": (1, 3)}))[1]
    for _ in range(2):
        jaxrare.probability(KEY, joint, 0.0, method=FEW, output="margin")
        assert journal.read_text().count('{"params": [') == 1


class Reached(Exception):
    pass


@pytest.fixture
def goes_on(monkeypatch):
    """Whether a study gets past its checks. It is stopped before it compiles a surrogate."""

    def stop(*_):
        raise Reached

    def goes_on(problem, start, level=-3.0):
        with monkeypatch.context() as patch:
            patch.setattr("jaxrare._engine.questions.Stepper", stop)
            try:
                jaxrare.probability(KEY, problem, level, start=start)
            except Reached:
                return True
            except ValueError as error:
                assert "another model" in str(error)
                return False

    return goes_on


def mesh(x, p):
    return p * plane(x)


@pytest.mark.parametrize("wrap", [lambda fn: fn, BlackBox])
def test_a_start_must_be_of_this_model(goes_on, wrap, tmp_path):
    problem = standard(wrap(mesh), params=0.85)
    jaxrare.save(first := jaxrare.probability(KEY, problem, 0.0, method=FEW), tmp_path / "r")
    for start in first, jaxrare.load(tmp_path / "r"):
        assert goes_on(problem, start) and goes_on(problem.replace(inputs=[dist.Normal(0.1, 2.0)] * 2), start)
        assert goes_on(standard(wrap(lambda x: 0.85 * plane(x))), start)
        assert not goes_on(problem.replace(params=0.851), start) and not goes_on(standard(wrap(plane)), start)
    assert goes_on(standard(wrap(plane)), tuple(first.design))


def test_each_output_that_is_read_is_compared(goes_on):
    def frame(k):
        return standard(lambda x: {"a": 1e8 * x[0], "b": k * 1e-8 * x[1]})

    event = jaxrare.above("a", 3e8) | jaxrare.above("b", 3e-8)
    first = jaxrare.probability(KEY, frame(1), 0.0, method=FEW, output="a")
    assert goes_on(frame(1), first, event) and not goes_on(frame(1.01), first, event)


def test_the_check_of_an_unchanged_black_box_costs_no_run(goes_on):
    problem = standard(BlackBox(model := Margin()), params={"R": 1.0})
    assert goes_on(problem, jaxrare.probability(KEY, problem, 0.0, method=FEW)) and model.calls == 12


def test_a_start_may_lie_outside_narrower_bounds(goes_on):
    def joint(bounds):
        return family_of(lambda d: standard(mesh, params=d[0]), Box.of([bounds]))[1]

    assert goes_on(joint((2, 2.5)), jaxrare.probability(KEY, joint((1, 3)), 0.0, method=FEW))


@pytest.mark.slow
def test_in_a_sweep_a_start_of_other_params_is_invalid():
    first = jaxrare.probability(KEY, standard(mesh, params=1.0), -3.0, method=DEFAULT)
    found = jax.vmap(lambda p: jaxrare.probability(KEY, standard(mesh, params=p), -3.5, method=DEFAULT, start=first))(
        np.array([1.0, 1.1])
    )
    assert found.status.tolist() == [jaxrare.Status.CONVERGED, jaxrare.Status.INVALID_ARGUMENT]
