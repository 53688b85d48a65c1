import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrare
from experiments.engineering import fatigue_life

LIFE = fatigue_life()
shorter_than = LIFE.tail_probability


@pytest.fixture(scope="module", params=[1, -1], ids=["lower", "upper"])
def study(request):
    """The life of a cracked plate, whose logarithm is nearly linear, studied at 20. And the same turned over."""
    sign = request.param
    problem = LIFE.problem.replace(model=lambda x: sign * LIFE.problem.model(x), tail="lower" if sign > 0 else "upper")
    found = jaxrare.probability(jax.random.key(0), problem, sign * 20.0)
    return found, sign, np.min(sign * found.design.y), np.max(sign * found.design.y)


def test_a_probability_beyond_the_runs_is_only_bounded(study):
    found, sign, least, most = study
    lives = np.array([least / 2, 20.0, 2 * most])
    with pytest.warns(UserWarning, match="beyond the output of every run"):
        (none, high), (low, near), (far, whole) = jaxrare.exceedance(found, sign * lives).interval
    assert none == 0 and shorter_than(lives[0]) < high < 2 * shorter_than(least)
    assert low < shorter_than(20.0) < near < 1.2 * low
    assert shorter_than(20.0) < far < shorter_than(lives[2]) and whole == 1


def test_a_quantile_beyond_the_runs_is_only_bounded(study):
    found, sign, least, _ = study
    with pytest.warns(UserWarning, match="beyond the output of every run"):
        interval = jaxrare.exceedance(found, alpha=shorter_than(least / 2)).interval
    assert sorted(sign * interval) == [-np.inf, pytest.approx(least)]


def test_the_studied_level_and_the_whole_curve_do_not_warn(study):
    found, sign, *_ = study
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        own, curve = jaxrare.exceedance(found, sign * 20.0), jaxrare.exceedance(found)
    assert own.interval[0] > 0
    low, high = np.sort(sign * curve.interval).T
    truth = curve.probability
    holds = [(a <= 0 or shorter_than(a) < p) and p < shorter_than(b) for a, b, p in zip(low, high, truth, strict=True)]
    assert sum(holds) >= stats.binom.ppf(0.01, len(holds), 0.95)
