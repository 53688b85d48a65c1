import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxrare
from jaxrare.surrogate._far_runs import is_forgotten

NEAR = np.random.default_rng(0).normal(size=(40, 6)) * 1.8
CORNER = np.array([[6.0, -6.0] * 3])


def plane(u):
    return 4 - u[..., 0]


@pytest.mark.parametrize("output, later, is_kept", [(50, 0, False), (-50, 0, True), (-50, 17, True), (-50, 18, False)])
def test_a_far_run_stays_only_if_it_is_low_and_recent(output, later, is_kept):
    row = len(NEAR) - later
    u, y = np.insert(NEAR, row, CORNER, axis=0), np.insert(plane(NEAR), row, output)
    forgotten = is_forgotten(jnp.asarray(u), jnp.asarray(y), jnp.ones(len(y), bool))
    assert np.flatnonzero(forgotten).tolist() == ([] if is_kept else [row])


def test_an_event_that_lies_far_out_keeps_its_runs():
    u = np.vstack([NEAR[:8], NEAR[8:] / 5 + 10 * np.eye(6)[0]])
    assert not is_forgotten(jnp.asarray(u), jnp.asarray(plane(u)), jnp.ones(len(u), bool)).any()


@pytest.mark.parametrize("absurd", [1e6, -1e6])
def test_an_absurd_far_run_does_not_spoil_the_surrogate_and_is_not_lost(absurd, tmp_path):
    problem = jaxrare.Problem(
        jaxrare.BlackBox(lambda u: absurd if np.linalg.norm(u) > 12 else plane(np.asarray(u))),
        [dist.Normal(0.0, 1.0)] * 6,
    )
    start = np.vstack([CORNER, NEAR]), np.append(absurd, plane(NEAR))
    result = jaxrare.probability(jax.random.key(0), problem, 0.0, start=start)
    assert result.converged and result.estimate == pytest.approx(stats.norm.sf(4), rel=0.01)
    assert result.design.y[0] == absurd

    jaxrare.save(result, tmp_path / "result.npz")
    for surrogate in result.surrogate, jaxrare.load(tmp_path / "result.npz").surrogate:
        assert surrogate.predict(NEAR / 2)[0] == pytest.approx(plane(NEAR / 2), abs=1e-3)
        assert surrogate.leave_one_out()[0][0] == pytest.approx(absurd - plane(CORNER[0]), abs=1)
    if absurd < 0:  # the run shows nothing of the outputs on the way to it
        with pytest.warns(UserWarning, match="beyond the output of every run"):
            assert jaxrare.exceedance(result, -100.0).interval[0] == 0
