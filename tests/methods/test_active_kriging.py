import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import DEFAULT, KEY, holds, normals, plane, standard
from scipy import stats

import jaxrare
from jaxrare import Status, benchmarks, plots
from jaxrare.learning.policies._hidden_modes import steps_inwards, unexplained_failures

BEAM = benchmarks.cantilever()


def probability(model, threshold=0.0, key=KEY, start=None, **options):
    return jaxrare.probability(key, standard(model, **options), threshold, method=DEFAULT, start=start)


@pytest.fixture(scope="module")
def beam():
    return jaxrare.quantile(KEY, BEAM.problem, BEAM.probability, method=DEFAULT)


@pytest.mark.parametrize(
    ("case", "calls"), [(benchmarks.single_region(), 20), (benchmarks.four_branch(), 64), (BEAM, 16)]
)
def test_the_papers_problems_in_two_inputs(case, calls):
    """The most calls are a batch or two above the mean over seeds."""
    found = jaxrare.probability(KEY, case.problem, case.threshold, method=DEFAULT)
    assert found.converged and holds(found, case.probability) and np.ptp(found.interval) < 0.08 * case.probability
    assert found.calls <= calls
    found = jaxrare.quantile(KEY, case.problem, case.probability, method=DEFAULT)
    assert found.converged and holds(found, case.threshold) and np.ptp(found.interval) < 0.05 * case.sd
    assert found.calls <= calls


@pytest.mark.parametrize("alpha", [0.999999, 0.5, 1e-12])
def test_levels_from_the_other_tail_to_very_rare(alpha):
    found = jaxrare.quantile(KEY, standard(lambda x: jnp.exp(3 * plane(x))), alpha, method=DEFAULT)
    assert found.converged and holds(found, np.exp(3 * stats.norm.ppf(alpha)))


@pytest.mark.parametrize(("steepness", "seeds"), [(5, 3), (20, 1)])
@pytest.mark.slow
def test_a_second_region_behind_a_kink_is_found(steepness, seeds):
    """Every seed must converge within the tolerance. At a kink about one interval in ten is too narrow."""
    problem = standard(lambda x: jnp.minimum(4.3 - x[0], steepness * (4.2 + plane(x))))
    results, truth = (
        [jaxrare.probability(jax.random.key(seed), problem, 0.0) for seed in range(seeds)],
        stats.norm.sf([4.3, 4.2]).sum(),
    )
    for found in results:
        assert found.converged and found.estimate == pytest.approx(truth, rel=0.04)
        x, y = found.design
        assert np.any((y < 0) & (plane(x.T) < -4.2) & (np.linalg.norm(x, axis=1) < 5))  # a run near its design point
    assert sum(holds(found, truth) for found in results) > seeds / 2


@pytest.mark.slow
def test_a_round_region_beyond_a_plateau_is_found():
    centre = np.array([-5.5, 2.5])
    problem = standard(lambda x: jnp.minimum(jnp.minimum(4 - x[0], 3), jnp.sum((x - centre) ** 2) - 2.4**2))
    found = jaxrare.probability(KEY, problem, 0.0)
    assert found.converged and holds(found, stats.norm.sf(4) + stats.ncx2.cdf(2.4**2, 2, centre @ centre))
    assert found.interval[0] > 2 * stats.norm.sf(4)


@pytest.mark.filterwarnings("ignore::jaxrare.ConvergenceWarning")
def test_an_output_that_turns_back_is_not_taken_for_a_half_space():
    """Every run so far lies on the near side of the band, or on it."""
    x = np.column_stack([np.linspace(-4, 3.5, 16), 5 * np.cos(np.arange(16))])
    found = probability(lambda x: jnp.abs(3.5 - x[0]) - 0.01, start=(x, 3.49 - x[:, 0]))
    assert found.design.x[:, 0].max() > 3.6 and found.estimate < 0.5 * stats.norm.sf(3.49)


@pytest.mark.slow
def test_a_study_of_more_than_128_runs():
    """Beyond that the fit takes fewer starts and steps, and the larger buffers are in use."""
    case, method = benchmarks.four_branch(), jaxrare.ActiveKriging(max_calls=200, batch=24, run_on=True)
    found = jaxrare.probability(KEY, case.problem, case.threshold, method=method)
    assert found.converged and found.calls == 200 and holds(found, case.probability)
    long = found.history["calls"] > 128
    assert long.sum() >= 3 and np.allclose(found.history["estimate"][long], case.probability, rtol=0.05, atol=0)


@pytest.mark.parametrize("threshold", [-4.0, 1.0])
def test_the_design_point_and_the_reliability_index_are_those_of_the_closed_form(threshold):
    inputs = [dist.LogNormal(1.0, 0.3), dist.Normal(5.0, 2.0)]
    problem = jaxrare.Problem(lambda x: 0.6 * (jnp.log(x[0]) - 1) / 0.3 + 0.8 * (x[1] - 5) / 2, inputs)
    details = jaxrare.probability(KEY, problem, threshold, method=DEFAULT).details
    np.testing.assert_allclose(details["design_point"], [np.exp(1 + 0.18 * threshold), 5 + 1.6 * threshold], rtol=5e-3)
    assert details["reliability_index"] == pytest.approx(-threshold, abs=0.01)


def test_a_run_in_the_event_is_unexplained_unless_a_mode_or_a_nearer_run_explains_it():
    u = np.array([[4.1, 0.0], [6.0, 6.0], [-4.0, -4.0], [-6.0, -6.0], [-2.0, 4.3], [0.0, -9.0]])
    modes, reach = np.array([[4.2, 0.0], [0.0, 0.0]]), 4.5
    unexplained = unexplained_failures(u, np.arange(6) < 5, modes, reach)
    assert unexplained.tolist() == [False, False, True, False, True, False]
    steps, gains = steps_inwards(KEY, u, unexplained & (np.arange(6) == 2), modes, reach)
    np.testing.assert_allclose(gains, 1 - np.linalg.norm(steps, axis=1) / 32**0.5, atol=1e-12)


def test_units_do_not_matter(beam):
    for factor in (1e-9, 1e9):
        inputs = {"load": dist.Normal(1e-3 * factor, 2e-4 * factor), "depth": dist.Normal(0.3, 0.03)}
        found = jaxrare.quantile(KEY, BEAM.problem.replace(inputs=inputs), BEAM.probability, method=DEFAULT)
        assert found.converged and holds(found, factor * BEAM.threshold) and abs(found.calls - beam.calls) <= 6


def crashes_beyond(edge):
    return lambda x: jnp.where(x[1] > edge, jnp.nan, 3.5 - x[0])


def test_failed_runs_that_cannot_matter_leave_the_answer_standing():
    found = probability(lambda x: jnp.where(jnp.minimum(-x[0], x[1]) > 3.5, jnp.inf, 3.5 - x[0]))
    assert found.converged and holds(found, stats.norm.sf(3.5))
    assert 0 < found.failed_calls == np.sum(~np.isfinite(found.design.y)) < found.calls / 3


def test_failed_runs_that_could_matter_are_named_and_widen_the_interval():
    with pytest.warns(jaxrare.ConvergenceWarning, match="on_failure"):
        found = probability(crashes_beyond(2.5))
    assert found.status == Status.FAILED_CALLS and found.interval[0] < stats.norm.sf(3.5) < found.interval[1]
    assert found.interval[1] > 0.5 * stats.norm.sf(2.5)


@pytest.mark.parametrize(("meaning", "edge"), [("failure", 3.3), ("safe", 0.5)])
def test_failed_runs_count_as_the_user_says(meaning, edge):
    works = stats.norm.cdf(edge)
    found = probability(crashes_beyond(edge), on_failure=meaning)
    # A run tells only its side of the edge, so this interval is rougher than a standard error suggests.
    assert found.converged and holds(found, works * stats.norm.sf(3.5) + (meaning == "failure") * (1 - works), errors=4)


def test_a_budget_spent_along_a_failing_edge_is_called_that():
    """The user has said what a failed run means, so the advice to say it would be wrong."""
    problem, method = standard(crashes_beyond(3.3), on_failure="failure"), jaxrare.ActiveKriging(max_calls=16)
    with pytest.warns(jaxrare.ConvergenceWarning, match="MAX_CALLS"):
        assert jaxrare.probability(KEY, problem, 0.0, method=method).failed_calls > 0


def test_a_study_goes_on_from_its_result_or_from_plain_runs():
    case = benchmarks.four_branch()
    whole = jaxrare.probability(KEY, case.problem, case.threshold, method=DEFAULT)
    again = probability(case.problem.model, -3.0, start=whole)
    assert again.converged and whole.calls < again.calls < 2 * whole.calls
    np.testing.assert_allclose(again.design.x[: whole.calls], whole.design.x, atol=1e-12)
    x = np.vstack([whole.design.x, whole.design.x[:3]])  # repeated runs must not break the fit
    warm = probability(case.problem.model, case.threshold, start=(x, jax.vmap(case.problem.model)(x)))
    assert warm.converged and holds(warm, case.probability) and warm.calls < whole.calls / 2


@pytest.mark.slow
def test_a_run_cut_short_keeps_an_estimate_and_says_so():
    with pytest.warns(jaxrare.ConvergenceWarning, match="MAX_CALLS"):
        found = probability(lambda x: 2.5 - x[0] + jnp.sign(jnp.sin(9 * x[1])))
    truth = stats.norm.sf([1.5, 3.5]).mean()
    assert (
        found.calls == 80 and 0 < found.interval[0] < truth < found.interval[1] < 1 and 0.5 < found.estimate / truth < 2
    )


def test_no_lower_bound_is_claimed_before_a_run_is_in_the_event():
    found = probability(lambda x: 6 - x[0])
    assert found.design.y[: found.history["calls"][0]].min() > 0 == found.history["interval"][0, 0]
    assert found.history["estimate"][0] > 0 and holds(found, stats.norm.sf(6)) and found.interval[0] > 0


def test_exceedance_widens_away_from_the_trained_level():
    def model(x):
        return x[0] + 0.3 * jnp.sin(2 * x[1])

    thresholds, grid = np.array([-4.0, -1.0, -6.0]), np.linspace(-8, 8, 4001)
    truth = stats.norm.cdf(thresholds[:, None] - 0.3 * np.sin(2 * grid)) @ stats.norm.pdf(grid) * (grid[1] - grid[0])
    found = jaxrare.quantile(KEY, standard(model), truth[0], method=DEFAULT)
    with pytest.warns(UserWarning, match="beyond the output of every run"):
        curve = jaxrare.exceedance(found, alpha=truth)
    widths = np.ptp(curve.interval, axis=1)
    assert (np.abs(curve.threshold - thresholds) < widths).all() and widths[0] < widths[1:].min()


def test_exceedance_claims_nothing_from_outputs_that_never_varied():
    with pytest.warns(jaxrare.ConvergenceWarning) as caught:
        found = jaxrare.quantile(KEY, standard(lambda x: jnp.where(x[0] < -30, 0.0, 4.2)), 1e-6, method=DEFAULT)
        curve = jaxrare.exceedance(found, alpha=np.array([1e-3, 1e-6, 1e-9]))
    assert len(caught) == 2 and (curve.interval == np.array([-np.inf, 4.2])).all()


def test_sensitivities_match_the_closed_form():
    inputs = {"b": dist.Normal(1.0, 2.0), "a": dist.Normal(0.0, 0.5)}
    problem = jaxrare.Problem(lambda x: x["b"] - 3 * x["a"], inputs, tail="upper")
    found, z = jaxrare.sensitivities(jaxrare.quantile(KEY, problem, 1e-6, method=DEFAULT)), stats.norm.isf(1e-6)
    np.testing.assert_allclose([found.importance["b"], found.importance["a"]], [0.64, 0.36], rtol=0.01)
    slopes = [found.derivatives[name][parameter] for name in "ba" for parameter in ("loc", "scale")]
    np.testing.assert_allclose(slopes, [1, z * 2 / 2.5, -3, z * 4.5 / 2.5], rtol=0.03)


def test_new_parameters_compile_nothing_and_new_captured_values_are_seen(compilations):
    def model(x, params):
        return params["gain"] * x[0] + offsets[0]

    def ask(gain, sd):
        problem = jaxrare.Problem(model, [dist.Normal(0.0, sd), *normals(1)], params={"gain": gain})
        return jaxrare.quantile(KEY, problem, 1e-4, method=DEFAULT)

    offsets = [0.0]
    ask(1.0, 1.0)
    compilations.clear()
    second = ask(2.0, 3)
    assert not compilations and holds(second, 6 * stats.norm.ppf(1e-4))
    offsets[0] = 50.0
    assert holds(ask(1.0, 1.0), 50 + stats.norm.ppf(1e-4))


def test_another_question_family_tolerance_and_budget_share_the_dear_programs(beam, compilations):
    problem = jaxrare.Problem(lambda x: x[0] / x[1], [dist.Weibull(300.0, 12.0), dist.Gumbel(100.0, 10.0)])
    assert jaxrare.probability(KEY, problem, 0.8, method=jaxrare.ActiveKriging(tolerance=0.02, max_calls=77)).converged
    dear = "_climb _condition _search draw_candidates fit_mixture probability_range _propose"
    assert "jit(scaled_inputs)" in compilations and not {f"jit({name})" for name in dear.split()} & set(compilations)


def test_the_result_reports_itself(beam):
    assert "converged" in str(beam) and "P(y > q)" in str(beam)
    assert json.loads(json.dumps(beam.to_dict(), allow_nan=False))["calls"] == len(beam.design.y)
    assert beam.history["calls"][-1] == beam.calls and beam.history["estimate"][-1] == beam.estimate
    assert len(beam.history["calls"]) == beam.iterations
    np.testing.assert_allclose(beam.surrogate.predict(beam.design.x)[0], beam.design.y, rtol=1e-3)


def test_the_surrogate_takes_one_point_or_a_grid_and_names_what_is_wrong_with_others(beam):
    x, y = beam.design
    np.testing.assert_allclose(beam.surrogate.predict(x[0])[0], y[0], rtol=1e-3, strict=True)
    np.testing.assert_allclose(beam.surrogate.predict(x[:6].reshape(2, 3, -1))[0], y[:6].reshape(2, 3), rtol=1e-3)
    with pytest.raises(ValueError, match=r"holds the \d inputs in order, not one of shape \(4, 9\)"):
        beam.surrogate.predict(np.ones((4, 9)))
    with pytest.raises(TypeError, match="not a dict"):
        beam.surrogate.predict({"q": np.ones(4)})


def test_a_saved_result_loads_whole(beam, tmp_path):
    jaxrare.save(beam, tmp_path / "beam.result")
    loaded = jaxrare.load(tmp_path / "beam.result")
    assert jax.tree.structure(loaded) == jax.tree.structure(beam) and str(loaded) == str(beam)
    jax.tree.map(np.testing.assert_array_equal, loaded, beam)


def test_plots_draw_the_results_own_figures(beam):
    np.testing.assert_array_equal(plots.convergence(beam).lines[0].get_ydata(), beam.history["estimate"])
    np.testing.assert_array_equal(plots.leave_one_out(beam).lines[0].get_xdata(), beam.design.y)
    assert sum(len(dots.get_offsets()) for dots in plots.limit_state(beam).collections[1:]) == beam.calls
