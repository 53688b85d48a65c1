"""Rank correlations and copulas."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from common import DEFAULT, KEY, holds, normals
from scipy import special, stats

import jaxrare
from experiments.tail_dependence import COPULAS, THRESHOLD, exact, hazards, problem
from jaxrare import inputs
from jaxrare.inputs import input_map

MATRIX = np.array([[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]])


def test_spearmans_correlation_of_lognormals_has_a_closed_form():
    laws = [dist.LogNormal(0.0, 0.8), dist.LogNormal(0.0, 1.0)]
    product = jaxrare.Problem(lambda x: x[0] * x[1], laws, tail="upper", correlation=inputs.spearman(0.6))
    truth = stats.norm.sf(np.log(1500), 0, np.sqrt(1.64 + 1.6 * 2 * np.sin(0.1 * np.pi)))
    assert jaxrare.probability(KEY, product, 1500.0, method=jaxrare.FORM()).estimate == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize("name", ["Gaussian", "Clayton", pytest.param("Gumbel", marks=pytest.mark.slow)])
def test_samples_have_the_stated_kendall_correlation(name):
    z = input_map(normals(), copula=COPULAS[name]).to_physical(np.random.default_rng(0).normal(size=(20_000, 2)))
    assert stats.kendalltau(*np.transpose(z)).statistic == pytest.approx(0.3, abs=4 * (4 / 9 / len(z)) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Student", "Clayton", "Gumbel"])
def test_the_conditional_law_is_right_far_out_in_every_corner(name):
    u = np.array([[a, b] for a in (-7, -2, 0.3, 7) for b in (-6, -0.5, 1, 6)])
    transform = input_map(normals(), copula=COPULAS[name])
    z = np.asarray(transform.to_physical(u))
    np.testing.assert_allclose(hazards(name, *z.T), -special.log_ndtr(u[:, 1]), rtol=1e-6)
    np.testing.assert_allclose(transform.to_standard(z), u, atol=1e-6)


@pytest.mark.slow
def test_three_inputs_agree_with_openturns_and_gumbels_copula_with_its_formula():
    ot = pytest.importorskip("openturns")
    u = np.random.default_rng(0).normal(size=(16, 3))
    z = input_map(normals(3), copula=inputs.StudentCopula(MATRIX, 4)).to_physical(u)
    theirs = ot.StudentCopula(4, ot.CorrelationMatrix(MATRIX.tolist()))
    expected = [theirs.computeSequentialConditionalQuantile(row) for row in stats.norm.cdf(u)]
    np.testing.assert_allclose(stats.norm.cdf(z), expected, rtol=1e-6)
    u, corner = np.random.default_rng(0).normal(size=(100_000, 3)), np.array([0.3, 0.8, 0.6])
    for copula, truth in (
        (inputs.GumbelCopula(2.0), np.exp(-np.linalg.norm(np.log(corner)))),
        (inputs.ClaytonCopula(2.0), (np.sum(corner**-2.0) - 2) ** -0.5),
    ):
        below = (input_map(normals(3), copula=copula).to_physical(u) < stats.norm.ppf(corner)).all(axis=1)
        assert below.mean() == pytest.approx(truth, abs=4 * np.sqrt(truth * (1 - truth) / len(u)))


def test_a_copula_is_differentiable_and_joins_only_its_own_inputs():
    @jax.jit
    def values(theta):
        laws = dict(zip("abc", normals(3), strict=True))
        return input_map(laws, copula=inputs.ClaytonCopula(theta, among=["a", "c"])).to_physical(-np.arange(3.0, 6))

    assert values(2.0)[1] == -4
    np.testing.assert_allclose(jax.jacfwd(values)(2.0), (values(2.00001) - values(1.99999)) / 2e-5, atol=1e-8)


@pytest.mark.slow
def test_the_default_method_finds_the_tail_dependence_and_the_result_is_saved(tmp_path):
    result = jaxrare.probability(KEY, problem("Gumbel", "upper"), THRESHOLD, method=DEFAULT)
    assert result.converged and holds(result, exact("Gumbel", "upper"))
    jaxrare.save(result, tmp_path / "r")
    points = np.array([[5.0, 4.0]])
    np.testing.assert_allclose(jaxrare.load(tmp_path / "r").surrogate.predict(points)[0], 9, rtol=0.01)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: inputs.GumbelCopula(0.5), "at least 1"),
        (lambda: inputs.ClaytonCopula(tau=-0.2), "tau must be"),
        (lambda: inputs.spearman(1.2), "between -1 and 1"),
        (lambda: input_map(normals(), copula=inputs.ClaytonCopula(1, among=[0, 5])), "5, which is not an input"),
        (lambda: input_map(normals(), inputs.kendall(0.3), inputs.ClaytonCopula(1)), "in two copulas"),
    ],
)
def test_bad_copulas_are_refused_by_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
