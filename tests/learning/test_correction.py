"""The importance correction: its estimator against closed forms, when it begins, and whole studies."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import KEY, plane, standard
from scipy import stats

import jaxrare
from experiments.problems import poor_surrogate
from jaxrare import Status, learning
from jaxrare._core.keys import light_key
from jaxrare.learning.policies._importance import drawn, sampled_answer
from jaxrare.methods import Runs
from jaxrare.sampling import Mixture
from jaxrare.surrogate import Belief

pytestmark = pytest.mark.filterwarnings("ignore::jaxrare.ConvergenceWarning")

ROWS, STUDIES = 32, 1000
TRUTH = stats.norm.sf(3.5 / np.hypot(1, 0.2))


def tilted(u):
    return 3.5 - u[:, 0] - 0.2 * u[:, 1]


class Blind(Belief):
    """It does not know the second input, and is off by ``bias`` too."""

    bias: float

    def predict(self, x):
        return 3.5 + self.bias - x[:, 0], jnp.full(len(x), 0.2)


def iteration_of(key, bias, error, is_quantile=False, side=0):
    level = TRUTH if is_quantile else 0.0
    bare = learning.Iteration(is_quantile, Runs.empty(1, 2), key, Blind(bias), level, 0.0, 1.0, side)
    density = Mixture.of(jnp.ones(1), jnp.array([[3.3, 0.0]]), jnp.eye(2)[None])
    return replace(bare.with_candidates(bare.draw(key, density, 2048)), check=learning.Check(False, error))


def answer_of(iteration, y, notes):
    runs, own = iteration.runs._replace(y=jnp.append(y, 9.0)), jnp.arange(len(y) + 1) < len(y)
    return sampled_answer(replace(iteration, runs=runs), learning.Past(own, jnp.vstack([notes, notes[0] * jnp.nan])))


@partial(jax.jit, static_argnames="is_quantile")
def many_answers(error, is_quantile):
    """Each study has two batches, from surrogates that err in opposite ways."""

    def batch(key, bias):
        iteration = iteration_of(jax.random.fold_in(key, 0), bias, error)
        return drawn(jax.random.fold_in(key, 1), iteration, ROWS)

    def study(key):
        u, notes = jax.lax.map(lambda pair: batch(*pair), (jax.random.split(key), jnp.array([0.15, -0.3])))
        return answer_of(iteration_of(key, 0.0, error, is_quantile), tilted(jnp.vstack(u)), jnp.vstack(notes))

    return jax.lax.map(study, jax.random.split(light_key(KEY), STUDIES))


def assert_covers(intervals, truth):
    covered = np.mean((intervals[:, 0] <= truth) & (truth <= intervals[:, 1]))
    assert 0.95 - 3 * np.sqrt(0.95 * 0.05 / STUDIES) < covered < 0.995


@pytest.mark.parametrize("error", [0.3, 3.0], ids=["with the control variate", "without"])
def test_a_wrong_surrogate_leaves_no_bias_and_the_interval_holds(error):
    found = jax.device_get(many_answers(error, False))
    assert abs(found.estimate.mean() - TRUTH) < 4 * stats.sem(found.estimate) < 0.05 * TRUTH
    assert_covers(found.interval, TRUTH)


@pytest.mark.slow
def test_a_quantiles_interval_holds():
    found = jax.device_get(many_answers(0.3, True))
    assert abs(np.mean(found.estimate < 0) - 0.5) < 0.1  # skewed terms move the median a little
    assert_covers(found.interval, 0.0)


@pytest.mark.slow
def test_no_hit_leaves_the_interval_open_and_unknown_runs_widen_it():
    class Failing(Blind):
        any_failed = True

    notes, safe = jnp.tile(jnp.array([0.0, 2e-3, 1e-3]), (40, 1)), jnp.ones(40)
    iteration = replace(iteration_of(KEY, 0.0, 3.0), belief=Failing(0.0))
    none = answer_of(iteration, safe, notes)
    assert none.estimate == none.interval[0] == 0 and none.interval[1] > 2e-3 * 3 / 40  # the rule of three
    found = [answer_of(replace(iteration, _failed_side=side), safe.at[:10].set(jnp.nan), notes) for side in (-1, 0, 1)]
    np.testing.assert_allclose([answer.estimate for answer in found], [2e-3 / 4, 0, 0])
    assert found[1].interval[1] == found[0].interval[1] > found[2].interval[1] == none.interval[1]
    beyond = answer_of(iteration_of(KEY, 0.0, 3.0, True), safe, notes.at[:, 1:].divide(100))
    assert beyond.interval.tolist() == [1, np.inf] and beyond.estimate == 1


@pytest.mark.parametrize(
    ("calls", "errors", "has_begun", "is_due"),
    [
        (99, (9.0, 9.0), False, False),  # too early
        (100, (0.7, 0.7), False, True),
        (100, (0.6, 0.6), False, False),  # a sixteenth of this is within the tolerance
        (100, (9.0, 0.1), False, False),  # one bad fit
        (160, (0.2, 0.2), False, True),
        (161, (9.0, 9.0), False, False),  # too few runs are left
        (190, (0.2, 0.2), True, True),
        (170, (0.05, 0.2), True, False),  # the surrogate may yet converge
    ],
)
def test_it_begins_only_when_the_budget_cannot_do(calls, errors, has_begun, is_due):
    runs = Runs(None, None, calls, calls, 0)
    progress = {"check": learning.Check(False, errors[0]), "last_error": errors[1], "max_calls": 200}
    iteration = learning.Iteration(False, runs, *[None] * 6, **progress)
    assert learning.ImportanceCorrection()._is_due(iteration, has_begun) == is_due


@pytest.mark.parametrize(
    ("parts", "law", "need"),
    [
        ({"population": learning.FixedPopulation()}, dist.Normal(), "MixturePopulation"),
        ({"stop": learning.LeastU()}, dist.Normal(), "ProbabilityRange"),
        ({}, dist.Poisson(3.0), "continuous input"),
    ],
)
def test_settings_that_cannot_be_used_are_refused(parts, law, need):
    method = jaxrare.ActiveLearning(correction=learning.ImportanceCorrection(runs=50), **parts)
    with pytest.raises(ValueError, match=f"runs=50.* needs a {need}"):
        jaxrare.probability(KEY, jaxrare.Problem(plane, [law, law]), 0.0, method=method)
    assert jaxrare.AKMCS().loop().correction is None is not jaxrare.ActiveKriging().loop().correction


@pytest.mark.slow
@pytest.mark.parametrize("question", ["probability", "quantile", "system"])
def test_a_study_that_cannot_converge_gives_the_corrected_answer(question):
    ask, truth = poor_surrogate.QUESTIONS[question]()
    found = ask(KEY, poor_surrogate.method(max_calls=256))
    low, high = found.estimate + 1.5 * (found.interval - found.estimate)  # three standard errors
    assert found.status == Status.MAX_CALLS and low < truth < high and high - low < 1.5 * truth
    assert found.details["correction_calls"] > 100 and found.details["uncorrected_estimate"] < found.estimate
    assert "corrected" in found.remarks[-1] and found.history["estimate"][-1] == found.estimate


class Unsure(NamedTuple):
    """A plane that keeps its coefficients and its sd, whatever the runs show."""

    bias: float
    sd: float
    later_sd: float

    def fit(self, key, x, y, mask):
        sd = jnp.where(mask.sum() < 320, self.sd, self.later_sd)
        return poor_surrogate.Plane(jnp.array([3.5 + self.bias, -1.0, 0.0, 0.0]), sd)


def ask_unsure(surrogate, **parts):
    method = replace(poor_surrogate.method(max_calls=400), surrogate=surrogate, calibration=None, **parts)
    return jaxrare.probability(KEY, standard(lambda x: 3.5 - x[0], 3), 0.0, method=method)


@pytest.mark.slow
def test_it_converges_only_within_the_tolerance():
    class AtOnce(learning.ImportanceCorrection):
        def _is_due(self, iteration, has_begun):
            return True

    found = ask_unsure(Unsure(0.0, 0.06, 0.06), stop=learning.ProbabilityRange(tolerance=0.15), correction=AtOnce())
    assert found.converged and found.details["correction_calls"] >= 32 and found.calls < 400
    assert np.abs(found.interval / found.estimate - 1).max() < 0.15 < found.details["error"]
    assert found.estimate == pytest.approx(stats.norm.sf(3.5), rel=0.15 * 1.5)


@pytest.mark.slow
def test_a_surrogate_that_converges_late_wins_only_if_the_runs_bear_it_out():
    right, wrong = ask_unsure(Unsure(0.0, 0.3, 1e-3)), ask_unsure(Unsure(0.3, 0.3, 1e-3))
    assert right.converged and right.details["correction_calls"] == 0 and not right.remarks
    assert wrong.status == Status.MAX_CALLS and wrong.details["correction_calls"] > 100
    assert wrong.interval[0] > wrong.details["uncorrected_estimate"]
