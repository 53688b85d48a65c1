"""FORM and SORM on outputs as solvers print them, with a budget, and from several starts."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, standard
from scipy import stats

import jaxrare
from jaxrare import BlackBox, Status, benchmarks

pytestmark = pytest.mark.filterwarnings("ignore::jaxrare.ConvergenceWarning")

SPREADS = np.linspace(0.1, 0.3, 6)
LIMIT = float(np.exp(4.5 * np.linalg.norm(SPREADS)))
SORM = jaxrare.SORM()


def product(u):
    """Of six lognormals. It passes LIMIT beyond a plane at a distance of 4.5."""
    return np.exp(SPREADS @ u)


def paraboloid(u):
    """Negative beyond a distance of 4, with five curvatures of 0.1."""
    return 4 - u.sum() / 6**0.5 + 0.05 * (u @ u - u.sum() ** 2 / 6)


def printed(value, digits):
    return float(f"{value:.{digits}g}")


def ask(model, threshold=0.0, method=SORM, count=6):
    return jaxrare.probability(KEY, standard(BlackBox(model), count), threshold, method=method)


MARGINS = {
    "six digits": lambda u: LIMIT - printed(product(u), 6),
    "five digits, in other units": lambda u: LIMIT - printed(37.1 * product(u), 5) / 37.1,
    "three decimals": lambda u: LIMIT - round(product(u), 3),
    "float32": lambda u: LIMIT - float(np.float32(product(u))),
    "rounded inputs": lambda u: LIMIT - product(np.round(u, 4)),
    "a solver's noise": lambda u: LIMIT - product(u) * (1 + 1e-5 * np.sin(1e9 * u @ SPREADS**2)),
    "zero at the origin": lambda u: np.log(LIMIT) - printed(SPREADS @ u, 5),
}


@pytest.mark.parametrize("kind", MARGINS)
def test_a_plane_is_found_through_any_rounding(kind):
    found = ask(MARGINS[kind])
    assert found.converged and found.calls < 200
    for estimate in found.estimate, found.details["form"]:
        assert estimate == pytest.approx(stats.norm.sf(4.5), rel=0.05)


def test_curvatures_are_right_or_refused():
    exact = stats.norm.sf(4) / (1 + 0.1 * stats.norm.pdf(4) / stats.norm.sf(4)) ** 2.5
    for digits in (17, 6, 5, 4, 3, 2):
        for offset in (1.2345, 3.1416, 8.7654):
            found = ask(lambda u, digits=digits, offset=offset: printed(paraboloid(u) + offset, digits), offset)
            if digits > 4 or found.converged:
                assert found.converged and found.estimate == pytest.approx(exact, rel=0.05), (digits, offset)
            else:
                assert found.status == Status.TOO_NOISY and "more digits" in found.message and np.isnan(found.estimate)
            assert found.calls < 200 and not (digits < 4 and found.converged), (digits, offset)
            if 2 < digits < 17:  # the sd of a rounding error, as 5 degrees of freedom can tell it
                measured = found.details["resolution"] / (10.0 ** (1 - digits) / 12**0.5)
                coarser = 10 if 4 + offset > 10 else 1  # at the origin, where the printed number has a decimal less
                assert 0.15 < measured < 2.2 or 0.15 < measured / coarser < 2.2


def test_a_sharply_curved_limit_state_is_found_through_rounding():
    """Curvatures up to 1 at a distance of 4, where steps that ignore them overshoot for ever."""
    curvatures, turn = np.linspace(0.2, 1, 5), stats.ortho_group.rvs(6, random_state=0)

    def model(u):
        v = turn @ u
        return 30 * np.expm1(0.3 * (4 - v[0] + curvatures @ v[1:] ** 2 / 2) + 0.1 * v[1] * (4 - v[0]))

    exact = ask(model)
    for offset in (123.4, 314.1, 876.5):
        found = ask(lambda u, offset=offset: printed(model(u) + offset, 6), offset)
        assert found.converged and found.estimate == pytest.approx(float(exact.estimate), rel=0.05)
        assert found.details["form"] == pytest.approx(stats.norm.sf(4), rel=0.01) and found.calls < 2 * exact.calls


def test_the_users_longer_step_and_looser_tolerance_do_not_make_a_curvature_of_noise():
    found = ask(MARGINS["five digits, in other units"], method=jaxrare.SORM(difference_step=0.01, tolerance=0.01))
    assert found.converged and found.estimate == pytest.approx(stats.norm.sf(4.5), rel=0.05)


def test_a_budget_is_kept_and_a_study_cut_short_has_no_estimate():
    needed = int(ask(paraboloid).calls)
    found = ask(paraboloid, method=jaxrare.SORM(max_calls=needed - 1))
    assert found.status == Status.MAX_CALLS and found.calls < needed and np.isnan(found.estimate)
    assert found.details["form"] == pytest.approx(stats.norm.sf(4), rel=1e-3)
    with pytest.raises(ValueError, match="in under 15 calls"):
        ask(paraboloid, method=jaxrare.FORM(max_calls=14))


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0.0, 1e-3], ids=["level origin", "a start towards the farther branch"])
def test_further_starts_find_the_nearest_of_four_branches(shift):
    model = benchmarks.four_branch().problem.model
    problem = standard(lambda x, shift: model(x + jnp.array([shift, 0])), params=shift)
    found = jaxrare.probability(KEY, problem, -4.0, method=jaxrare.FORM())
    assert found.details["reliability_index"] == pytest.approx(3 + 8**0.5, abs=2e-3)
    assert found.status == Status.NOT_A_HALF_SPACE and np.nanmax(found.details["start_indices"]) > 6.99


@pytest.mark.slow
def test_a_region_to_the_side_takes_starts():
    def model(u):
        return min(1 - u[0] / 5, 9 - 3 * u[1])

    assert ask(model, method=jaxrare.FORM(), count=2).details["reliability_index"] == pytest.approx(5)
    found = ask(model, method=jaxrare.FORM(starts=4), count=2)
    assert found.converged and found.estimate == pytest.approx(stats.norm.sf(3), rel=1e-3)
