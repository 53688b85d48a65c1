import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import DEFAULT, KEY, holds, normals, plane, standard
from scipy import integrate, stats

import jaxrare
from jaxrare import Status

OTHER_KEY = jax.random.key(1)
FLAT = standard(lambda x: 4.5 - plane(x))
BOWL = standard(lambda x: 4 - x[0] - 0.08 * x[1] ** 2)
BOWL_TRUTH = integrate.quad(lambda v: stats.norm.pdf(v) * stats.norm.sf(4 - 0.08 * v**2), -12, 12)[0]


@pytest.fixture(scope="module")
def first_order():
    return jaxrare.probability(KEY, BOWL, 0.0, method=jaxrare.FORM())


@pytest.fixture(scope="module")
def kriged():
    return jaxrare.probability(KEY, FLAT, 0.0, method=DEFAULT)


def test_form_on_a_curved_limit_state_is_corrected(first_order, tmp_path):
    with pytest.warns(jaxrare.ConvergenceWarning, match="300 fresh runs do not agree"):
        found = jaxrare.verify(OTHER_KEY, first_order, BOWL, calls=300)
    assert holds(found, BOWL_TRUTH) and found.interval[0] > first_order.estimate == found.details["unverified_estimate"]
    assert found.status == Status.NOT_VERIFIED and found.calls == first_order.calls + 300
    x, y = found.design
    assert np.allclose(x[-300:, 0], 4, atol=1e-3) and np.allclose(y, 4 - x[:, 0] - 0.08 * x[:, 1] ** 2)
    jaxrare.save(found, tmp_path / "result.npz")
    assert repr(jaxrare.load(tmp_path / "result.npz")) == repr(found)


def test_what_cannot_be_verified_is_refused_before_any_run(first_order):
    box = jaxrare.BlackBox(lambda x: pytest.fail("the model was run"))
    with pytest.raises(ValueError, match="not that of the result"):
        jaxrare.verify(KEY, first_order, jaxrare.Problem(box, [dist.Normal(0.0, 1.0), dist.Normal(0.0, 1.1)]))
    with pytest.raises(ValueError, match="not that of the result"):
        jaxrare.verify(KEY, first_order, jaxrare.Problem(box, normals(), tail="upper"))
    with pytest.raises(ValueError, match="calls must be a whole number, from 4"):
        jaxrare.verify(KEY, first_order, BOWL, calls=2)


@pytest.mark.slow
def test_a_sound_study_is_confirmed_and_its_surrogate_takes_the_runs(kriged, tmp_path):
    made = []
    box = jaxrare.BlackBox(lambda x: made.append(x) or 4.5 - plane(x), journal=tmp_path / "runs.jsonl")
    found, again = (jaxrare.verify(OTHER_KEY, kriged, standard(box)) for _ in range(2))
    assert found.converged and found.details["agrees"] and holds(found, stats.norm.sf(4.5))
    assert len(made) == 20 and again.estimate == found.estimate and "20 fresh runs agree" in repr(found)
    assert len(found.surrogate.leave_one_out()[0]) == len(found.design.y) == kriged.calls + 20
    twice = jaxrare.verify(OTHER_KEY, found, standard(box))
    assert len(made) == 40 and twice.details["unverified_estimate"] == kriged.estimate


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0.1, -0.2])
def test_a_surrogate_that_is_off_is_corrected(kriged, shift):
    with pytest.warns(jaxrare.ConvergenceWarning, match="NOT_VERIFIED"):
        found = jaxrare.verify(OTHER_KEY, kriged, standard(lambda x: 4.5 + shift - plane(x)))
    assert found.estimate == pytest.approx(stats.norm.sf(4.5 + shift), rel=0.05)


@pytest.mark.slow
def test_runs_far_off_or_failed_give_no_plausible_answer(kriged):
    with pytest.warns(jaxrare.ConvergenceWarning):
        far = jaxrare.verify(OTHER_KEY, kriged, standard(lambda x: 2 - plane(x)))
        failed = jaxrare.verify(OTHER_KEY, kriged, standard(lambda x: jnp.nan * x[0]))
    assert far.status == Status.NOT_VERIFIED and far.interval[0] < stats.norm.sf(2) < far.interval[1] == 1
    assert failed.status == Status.FAILED_CALLS and np.isnan(failed.estimate) and failed.failed_calls == 20


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrare.ConvergenceWarning")
def test_an_upper_quantile_is_corrected():
    study = jaxrare.quantile(KEY, standard(plane, tail="upper"), 1e-5, method=DEFAULT)
    found = jaxrare.verify(OTHER_KEY, study, standard(lambda x: plane(x) + 0.1, tail="upper"))
    assert not found.details["agrees"] and found.estimate == pytest.approx(stats.norm.isf(1e-5) + 0.1, abs=0.01)


@pytest.mark.slow
def test_a_sampling_result_is_checked_through_a_surrogate_of_its_runs():
    study = jaxrare.probability(KEY, BOWL, 0.0, method=jaxrare.SubsetSimulation())
    found = jaxrare.verify(OTHER_KEY, study, BOWL)
    assert holds(found, BOWL_TRUTH) and np.ptp(found.interval) < np.ptp(study.interval) / 3


@pytest.mark.slow
def test_a_stand_in_is_checked_by_its_side():
    problem = standard(lambda x: jnp.where(plane(x) > 4, -9999, 6 - plane(x)))
    found = jaxrare.verify(OTHER_KEY, jaxrare.probability(KEY, problem, 0.0, method=DEFAULT), problem)
    assert found.details["agrees"] and holds(found, stats.norm.sf(4))


@pytest.mark.slow
def test_a_system_is_verified():
    problem = standard(lambda x: {"a": x[0], "b": x[1]})
    event = jaxrare.any_of(jaxrare.above("a", 4.0), jaxrare.below("b", -4.2))
    found = jaxrare.verify(OTHER_KEY, jaxrare.probability(KEY, problem, event, method=DEFAULT), problem)
    assert found.details["agrees"] and holds(found, stats.norm.sf([4, 4.2]).sum())
    assert np.array_equal(found.design.y["b"], found.design.x[:, 1])
