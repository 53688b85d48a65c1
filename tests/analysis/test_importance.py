"""Which inputs matter, with heavy tails and with dependence."""

import numpy as np
import numpyro.distributions as dist
import pytest
from common import DEFAULT, KEY, normals

import jaxrare


def test_importance_factors_do_not_depend_on_the_order_of_correlated_inputs():
    matrix = np.array([[1, 0.8], [0.8, 1]])
    for problem in (
        jaxrare.Problem(lambda x: 8 - x[0] - 2 * x[1], normals(), correlation=matrix),
        jaxrare.Problem(lambda x: 8 - x["v"][0] - 2 * x["v"][1], {"v": dist.MultivariateNormal(np.zeros(2), matrix)}),
    ):
        details = jaxrare.probability(KEY, problem, 0.0, method=jaxrare.FORM()).details
        np.testing.assert_allclose(details["importance_factors"], [0.2, 0.8])


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_anova_of_a_product_of_heavy_tails():
    problem = jaxrare.Problem(lambda x: x[0] * x[1], [dist.LogNormal(0.0, 1.5)] * 2, tail="upper")
    found, main = jaxrare.anova(jaxrare.quantile(KEY, problem, 1e-6, method=DEFAULT)), 1 / (np.exp(1.5**2) + 1)
    np.testing.assert_allclose([*found.main.values(), found.pairs[0, 1]], [main, main, 1 - 2 * main], atol=0.005)
    x, mean, _ = found.effects[0]
    np.testing.assert_allclose(mean, x * np.exp(1.5**2 / 2), rtol=0.02)
