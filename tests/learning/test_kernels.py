import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

from jaxrare import estimators, learning, sampling
from jaxrare._core.compilation import stepwise
from jaxrare._core.keys import light_key
from jaxrare.learning._batch import far_enough, margin_centroids
from jaxrare.sampling._densities import EvenIsotropic, IsotropicBall
from jaxrare.sampling._particles import find_region

KEY = jax.random.key(0)


def sorted_quantile(values, weights, alpha):
    """QeAK-MCS's Eqs. 22 to 29, by a full sort."""
    order = np.argsort(values, kind="stable")
    values, running = values[order], np.cumsum(weights[order]) / len(values)
    upper = np.searchsorted(running, alpha, side="right")
    if upper in (0, len(values)):
        return values[min(upper, len(values) - 1)]
    return np.interp(alpha, running[upper - 1 : upper + 1], values[upper - 1 : upper + 1])


@pytest.mark.parametrize("size", [50, 300_000])
def test_quantile_equals_the_full_sort(size):
    rng = np.random.default_rng(1)
    u = 2.5 * rng.normal(size=size)
    weights = stats.norm.pdf(u) / stats.norm.pdf(u, scale=2.5)
    for values in (
        u,
        np.round(u),
        np.round(u, 2) * 1e-200,
        np.sinh(30 * u),
        np.maximum(u, 0),
        1e9 + u,
        0 * u,
    ):
        for alpha in (1e-30, 1e-9, 1e-3, 0.4, *rng.uniform(size=3), 5.0):
            found = estimators.quantile(values, np.log(weights), alpha)
            if alpha < 1:
                np.testing.assert_allclose(found, sorted_quantile(values, weights, alpha), rtol=1e-7)
            else:
                assert found >= np.quantile(values, 0.9)


def test_quantile_passes_infinities_and_reports_nan():
    assert estimators.quantile(jnp.array([-np.inf, 1, 2, np.inf]), jnp.zeros(4), 0.625) == 1.5
    assert np.isnan(estimators.quantile(jnp.array([np.nan, 1, 2, 3]), jnp.zeros(4), 0.5))


def test_a_low_discrepancy_population_is_unbiased_and_less_noisy():
    def estimate(key):
        u, log_weights = EvenIsotropic(3, 2.0).sample(light_key(key), 20_000)
        return estimators.probability(u.sum(axis=1) < 3**0.5 * stats.norm.ppf(1e-6), log_weights)

    runs = jax.jit(jax.vmap(estimate))(jax.random.split(KEY, 100))
    ratios = np.asarray(runs.estimate) / 1e-6
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 10 and ratios.std() < 0.7 * runs.cov.mean()


def test_isotropic_sampling_is_unbiased_and_knows_its_error():
    def estimate(key):
        u, log_weights = sampling.Isotropic(2, sampling.isotropic_scale(1e-9)).sample(light_key(key), 20_000)
        return estimators.probability(u.sum(axis=1) < 2**0.5 * stats.norm.ppf(1e-9), log_weights)

    runs = jax.jit(jax.vmap(estimate))(jax.random.split(KEY, 400))
    ratios = np.asarray(runs.estimate) / 1e-9
    assert sampling.isotropic_scale(1e-9) == pytest.approx(2.5) and sampling.isotropic_scale(0.01) == 1
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20
    assert ratios.std() / runs.cov.mean() == pytest.approx(1, abs=4 / np.sqrt(800))
    assert np.mean((runs.interval[:, 0] < 1e-9) & (runs.interval[:, 1] > 1e-9)) > 0.95 - 4 * 0.011


def test_the_light_generator_gives_independent_normals():
    key = light_key(KEY)
    streams = [key, *jax.random.split(key), jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)]
    by_index = sampling.Isotropic(2).sample(key, 100_001)[0].T
    draws = np.vstack([*(jax.random.normal(stream, (100_001,)) for stream in streams), by_index])
    assert min(stats.kstest(row, "norm").pvalue for row in draws) > 1e-4
    np.testing.assert_allclose(np.corrcoef(draws[:, 1:], draws[:, :-1]), np.eye(14), atol=4.5 / np.sqrt(1e5))


def test_the_ball_is_the_normal_less_its_far_points():
    radii = np.linalg.norm(IsotropicBall(8, jnp.array(4.0), 9.2).sample(KEY, 5000)[0], axis=1)
    law = stats.chi(8, scale=4)
    assert radii.max() < 9.2 and stats.kstest(radii, lambda r: law.cdf(r) / law.cdf(9.2)).pvalue > 1e-3


def test_latin_hypercube_is_stratified_and_spread():
    design = np.asarray(sampling.latin_hypercube(KEY, 20, 3))
    assert (np.arange(20) == np.sort(np.floor(20 * design), axis=0).T).all()
    plain = [pdist(stats.qmc.LatinHypercube(3, seed=seed).random(20)).min() for seed in range(100)]
    assert pdist(design).min() > np.quantile(plain, 0.9)


def test_mixture_from_a_wide_search_finds_a_region_behind_a_kink():
    def margin(u):
        return jnp.minimum(5 - u[:, 0], 1000 * (5 + u[:, 1]))

    points, *_ = find_region(KEY, margin, (512, 3), jnp.array(0.0), jnp.array(-50.0), jnp.array(2.5))
    mixture = sampling.fit_mixture(KEY, points, jnp.ones(512))
    u, log_weights = mixture.sample(KEY, 50_000)
    parts = zip(mixture.shares, mixture.means, mixture.factors, strict=True)
    density = sum(
        share * stats.multivariate_normal(mean, factor @ factor.T).pdf(u[:9]) for share, mean, factor in parts
    )
    np.testing.assert_allclose(mixture.log_density(u[:9]), np.log(density))
    found = estimators.probability(margin(u) < 0, log_weights)
    assert found.cov < 0.015 and abs(found.estimate / (2 * stats.norm.sf(5)) - 1) < 4 * found.cov


def test_kmeans_ends_at_the_weighted_means_of_its_clusters():
    rng = np.random.default_rng(2)
    label, weights = np.arange(300) % 3, rng.uniform(size=300)
    points = rng.normal(size=(300, 2)) + 50 * label[:, None]
    expected = [np.average(points[label == k], axis=0, weights=weights[label == k]) for k in range(3)]
    found = learning.weighted_kmeans(KEY, np.vstack([points, [1e3, 1e3]]), np.append(weights, 0), 3)
    np.testing.assert_allclose(np.sort(found, axis=0), expected)


def test_a_small_margin_is_taken_whole_and_topped_up():
    points, distance = jnp.arange(100.0)[:, None], jnp.full(100, 3.0).at[jnp.array([7, 40])].set(1.0)
    found = np.asarray(margin_centroids(KEY, distance, lambda rows: points[rows], 3, 2.0))[:, 0]
    np.testing.assert_allclose(found, [np.average(np.arange(100), weights=stats.norm.sf(distance)), 40, 7])


def test_the_filter_drops_points_near_the_design_or_each_other():
    points, design = jnp.array([[0.0], [1.0], [1.00001], [2.0]]), jnp.array([[1e-5], [2.0]])
    assert far_enough(points, jnp.ones(4, bool), design, 1, 1e-4).tolist() == [False, True, False, True]


def test_misclassification_is_the_normal_tail():
    found = learning.misclassification(jnp.array([1.0, 4.0, 2.0]), jnp.array([0.5, 1.0, 0.0]), 2.0)
    np.testing.assert_allclose(found, [stats.norm.sf(2), stats.norm.sf(2), 0])


def test_a_plain_call_ends_its_factorisation_while_blas_has_one_thread():
    """Work that outlasted the limit would be rounded in one of two ways, by chance."""
    matrix = jnp.asarray(np.eye(1500) + 1)
    assert stepwise(jax.jit(jnp.linalg.cholesky))(matrix).is_ready()


@pytest.mark.parametrize(
    "now, last, wanted", [(0.01, 0.03, 0.0333), (0.01, np.nan, 0.0111), (0.01, 0.5, 0.04), (0.2, 0.5, 0.2)]
)
def test_an_interval_is_as_wide_as_the_last_tested_range_within_the_tolerance(now, last, wanted):
    change = learning.ProbabilityRange()._as_tested(1e-6 * jnp.array([-now / 2, now]), jnp.array(1e-6), last)
    assert change / 1e-6 == pytest.approx(np.array([-wanted / 2, wanted]))
