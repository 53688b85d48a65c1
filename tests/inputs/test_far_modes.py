"""Laws with modes far from their bulk, gaps, or no density of their own."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from jaxrare.cli._section import Section
from jaxrare.cli._study_inputs import read_inputs
from jaxrare.inputs import input_map


def mapped(law, above):
    """The values that are exceeded with these probabilities."""
    return np.asarray(input_map([law]).to_physical(stats.norm.isf(above)[:, None]))[:, 0]


@pytest.mark.parametrize(("far", "sd", "weight"), [(100, 0.1, 1e-6), (1e5, 1, 1e-10), (30, 1e-3, 0.01)])
def test_a_mixture_keeps_its_far_mode(far, sd, weight):
    law = stats.Mixture([stats.Normal(), stats.Normal(mu=far, sigma=sd)], weights=[1 - weight, weight])
    above = weight * np.array([1e-3, 0.5, 0.99, 1.001, 30])
    np.testing.assert_allclose(law.ccdf(mapped(law, above)), above, rtol=1e-4)


def test_a_density_alone_shows_a_far_mode_or_warns_of_its_loss():
    class TwoModes(stats.rv_continuous):
        def _pdf(self, x, sd):
            return (1 - 1e-6) * stats.norm.pdf(x) + 1e-6 * stats.norm.pdf(x, 100, sd)

    assert mapped(TwoModes()(0.1), [5e-7]) == pytest.approx(100, abs=1e-4)
    with pytest.warns(UserWarning, match="integrates to 1 - 1e-06"):
        input_map([TwoModes()(1e-9)])


def test_a_law_with_only_a_cdf_and_a_histogram_with_a_gap():
    class OnlyCdf(stats.rv_continuous):
        def _cdf(self, x):
            return 1 - np.exp(-(x**2))

    above = np.array([1 - 1e-9, 0.9, 0.3, 0.045, 0.044, 1e-3, 1e-9])
    histogram = stats.rv_histogram(([5, 20, 40, 0, 0, 2, 1], np.arange(8.0)))
    for law in OnlyCdf(a=0)(scale=3), histogram:
        np.testing.assert_allclose(stats.norm.isf(law.sf(mapped(law, above))), stats.norm.isf(above), atol=1e-5)


@pytest.mark.parametrize(
    ("gate", "rate"), [(5e-4, 5000.0), (1 - 1e-9, 5000.0), pytest.param(1e-12, 3e6, marks=pytest.mark.slow)]
)
def test_a_zero_inflated_count_keeps_both_its_modes(gate, rate):
    above = (1 - gate) * np.array([1e-3, 0.5])
    found = mapped(dist.ZeroInflatedPoisson(gate, rate), [*above, 1 - gate / 2])
    assert found.tolist() == [*stats.poisson(rate).isf([1e-3, 0.5]), 0]


def test_a_lone_far_value_is_found_and_a_mode_that_tracing_hides_shortens_the_reach():
    class Lone(stats.rv_discrete):
        def _pmf(self, k):
            return (1 - 1e-7) * stats.poisson.pmf(k, 3) + 1e-7 * (k == 54321)

    assert mapped(Lone()(), [0.9e-7, 0.5]).tolist() == [54321, 3]
    reach = jax.jit(lambda rate: input_map([dist.ZeroInflatedPoisson(5e-4, rate)])._reach())
    assert reach(5000.0) == pytest.approx(stats.norm.isf(5e-4)) and reach(50.0) > 12


@pytest.mark.parametrize(
    ("keys", "law"),
    [
        ('"scipy.stats.hypergeom"\nM = 50\nn = 10\nN = 12', stats.hypergeom(50, 10, 12)),
        (
            '"scipy.stats.poisson_binom"\np = [0.1, 0.2, 0.5]',
            getattr(stats, "poisson_binom", lambda _: None)([0.1, 0.2, 0.5]),
        ),
    ],
    ids=["hypergeom", "poisson_binom"],
)
def test_a_study_file_takes_scipys_laws_with_unusual_parameters(tmp_path, keys, law):
    if law is None:
        pytest.skip("this SciPy lacks it")
    (tmp_path / "s.toml").write_text(f"[k]\ndistribution = {keys}\n")
    above = [0.9, 0.5, 1e-3]
    np.testing.assert_array_equal(
        mapped(read_inputs(Section.read(tmp_path / "s.toml"))["k"].input, above), law.isf(above)
    )
