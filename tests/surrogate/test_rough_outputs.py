"""Noise, few digits, stand-in values and jumps, against closed forms and quadrature."""

import jax
import numpy as np
import pytest
from common import KEY, holds, plane, standard

import jaxrare
from experiments.problems import held_out, rough, tuning
from jaxrare import Status
from jaxrare.learning.targets._target import is_clipped
from jaxrare.problem._runs import Runs
from jaxrare.surrogate._resolution import Resolution
from jaxrare.surrogate._sentinels import sentinels_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxrare.ConvergenceWarning")


def study(case, **settings):
    method = jaxrare.ActiveKriging(**{"max_calls": 64} | settings)
    return jaxrare.probability(KEY, case.problem, case.threshold, method=method), case.tail_probability(case.threshold)


def test_noise_is_measured_and_named_and_the_answer_is_the_smooth_models():
    found, truth = study(rough.noisy_ratio())
    assert found.status == Status.MAX_CALLS and holds(found, truth)
    assert 0.01 / 1.5 < found.details["noise"] < 0.01 * 1.5 and found.details["calls_needed"] > found.calls
    assert "numerical noise" in repr(found) and "would take about" in repr(found)


def test_a_smooth_output_gets_no_remark():
    found, truth = study(rough.PROBLEMS["plain ratio"]())
    assert found.converged and holds(found, truth) and found.details["noise"] == 0 and not found.remarks


def test_a_tie_is_safe_and_the_interval_allows_for_rounding():
    found, truth = study(rough.PROBLEMS["ratio to 2 decimals"]())
    assert truth == pytest.approx(5.97e-6, rel=0.002)
    assert found.converged and holds(found, truth) and found.details["resolution"] == pytest.approx(0.01)


@pytest.mark.parametrize("seed", range(5))
def test_the_resolution_is_that_of_the_printed_digits(seed):
    rng = np.random.default_rng(seed)
    y, places, used = rng.uniform(100, 900, 24), rng.integers(0, 4), np.ones(24, bool)
    step = jax.jit(lambda values: Resolution.of(values, used).at(500.0))
    assert step(np.round(y, places)) == pytest.approx(10.0**-places) and step(y) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("name", "value"), [("ratio or 9999", 9999), ("ratio or 1e20", 1e20)])
def test_a_stand_in_shows_only_its_side(name, value):
    found, truth = study(rough.PROBLEMS[name]())
    assert found.converged and holds(found, truth) and found.details["stand_in"] == value


@pytest.mark.parametrize(
    ("y", "threshold", "sides", "is_flag"),
    [
        ([0, 0, 0, -1], 0, [0, 0, 0, 1], True),
        ([0, 0, -0.2, -1], 0, [1, 1, 0, 0], False),
        ([0, 0, -0.2, -1], -0.5, [0, 0, 0, 0], False),
        ([0, -0.1, -0.2, -1], 0, [0, 0, 0, 0], False),
    ],
)
def test_runs_that_are_clipped_at_the_threshold_show_only_their_side(y, threshold, sides, is_flag):
    found = jax.jit(sentinels_of)(np.array(y, float), np.ones(4, bool), float(threshold))
    assert found.rows.tolist() == sides and found.is_flag == is_flag


def test_a_margin_that_is_clipped_at_its_limit_ends_early_as_a_plateau():
    problem = standard(lambda x: jax.numpy.maximum(4 - plane(x), 0))
    found = jaxrare.probability(KEY, problem, 0.0, method=jaxrare.ActiveKriging(max_calls=64))
    assert found.status == Status.PLATEAU and found.calls < 45 and found.interval[0] == 0


@pytest.mark.parametrize(
    ("others", "expected"),
    [([0.3, 1.7, 2.1], True), ([0.3, 1.7, -0.1], False), ([1, 1, 2], False), ([np.nan] * 3, False)],
)
def test_only_an_output_that_varies_and_never_passes_its_limitis_clipped(others, expected):
    y = 5 + np.array([*others, *[0] * 20])
    assert is_clipped(Runs.empty(23, 1)._replace(y=y), 5.0) == expected
    assert is_clipped(Runs.empty(23, 1)._replace(modes=np.c_[np.arange(23), y]), np.array([-1, 5])) == expected


@pytest.mark.slow
def test_a_damage_that_is_zero_until_failure_and_its_saved_surrogate(tmp_path):
    found, truth = study(rough.PROBLEMS["damage, clipped at 0"]())
    assert found.converged and holds(found, truth)
    jaxrare.save(found, tmp_path / "damage.npz")
    assert jaxrare.load(tmp_path / "damage.npz").surrogate.predict(np.array([300.0, 130.0]))[0] == 0


@pytest.mark.slow
def test_a_flag_has_an_interval_that_holds_and_advice():
    found, truth = study(rough.PROBLEMS["flag"]())
    assert holds(found, truth) and "Return a margin" in repr(found)


@pytest.mark.slow
@pytest.mark.parametrize("make", [held_out.PROBLEMS["choked bridge"], tuning.PROBLEMS["buckling brace"]])
def test_a_jump_splits_the_surrogate(make):
    found, truth = study(make(), max_calls=150)
    assert found.converged and holds(found, truth) and found.details["has_jump"]


@pytest.mark.parametrize("seed", [3, 6])
def test_a_large_batch_stays_clear_of_a_pole_at_ten_standard_deviations(seed):
    case, method = jaxrare.benchmarks.cantilever(), jaxrare.ActiveKriging(batch=9, max_calls=64)
    found = jaxrare.quantile(jax.random.key(seed), case.problem, case.probability, method=method)
    assert found.converged and found.design.x[:, 1].min() > 0.3 - 8 * 0.03


def test_every_batch_is_full():
    case = jaxrare.benchmarks.cantilever()
    for seed in range(3):
        method = jaxrare.ActiveKriging(batch=8, max_calls=64)
        found = jaxrare.probability(jax.random.key(seed), case.problem, case.threshold, method=method)
        assert found.converged and set(np.diff(found.history["calls"]).tolist()) == {8}
