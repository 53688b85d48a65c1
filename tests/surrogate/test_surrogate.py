import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import tinygp
from scipy import optimize, special
from tinygp import kernels

from jaxrare.inputs import input_map
from jaxrare.surrogate import Kriging
from jaxrare.surrogate._correlation import blend_polynomial, correlation, pull_back
from jaxrare.surrogate._likelihood import likelihood
from jaxrare.surrogate._transform import LOGARITHMIC, PHYSICAL, Data, scaled_inputs
from jaxrare.surrogate._warp import Warp

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
X, NEW = RNG.normal(size=(24, 2)) * [1, 50], RNG.normal(size=(5000, 2)) * [1, 50]
Y = 3 + np.sin(3 * X[:, 0]) + np.abs(X[:, 1]) / 50
MATERN = kernels.Matern52(distance=kernels.L2Distance())
SIMPLE, ORDINARY = Kriging(trend="zero"), Kriging()


def tinygp_twin(fit, kernel, x=X, trend_variance=0.0):
    scaled = tinygp.transforms.Linear(1 / fit.length_scales, fit.variance * kernel) + kernels.Constant(trend_variance)
    return tinygp.GaussianProcess(scaled, x, diag=fit.nugget * fit.variance)


@pytest.mark.parametrize(
    ("settings", "kernel", "trend_variance"),
    [
        (SIMPLE, MATERN, 0.0),
        (ORDINARY, MATERN, 1e7),  # an unknown constant trend is the limit of a wide prior on it
        (
            Kriging(trend="zero", kernel=kernels.Matern32()),
            kernels.Matern32(distance=kernels.L2Distance()),
            0.0,
        ),
    ],
)
def test_chunked_prediction_matches_tinygp(settings, kernel, trend_variance):
    fit = settings.fit(KEY, X, Y)
    mean, sd = fit.predict(NEW)
    twin = tinygp_twin(fit, kernel, trend_variance=trend_variance).condition(Y, NEW[-200:], diag=0.0).gp
    np.testing.assert_allclose(mean[-200:], twin.mean, rtol=1e-5)
    np.testing.assert_allclose(sd[-200:] ** 2, twin.variance, rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(fit.covariance(NEW[-200:]), twin.covariance, rtol=1e-4, atol=1e-7)


def test_the_shortcuts_for_large_predictions_change_nothing():
    x = np.vstack([X, NEW[:60]])
    fit = SIMPLE.fit(KEY, x, np.sin(3 * x[:, 0]) + np.abs(x[:, 1]) / 50)
    np.testing.assert_allclose(np.array(fit.predict(NEW))[:, -500:], fit.predict(NEW[-500:]), rtol=1e-6, atol=1e-9)
    r = np.linspace(0, 70, 5000)
    found = correlation("matern52", r[:, None] / 5**0.5, jnp.zeros((1, 1)))[:, 0]
    np.testing.assert_allclose(found, (1 + r + r**2 / 3) * np.exp(-r), rtol=5e-14)


def test_fit_reaches_the_maximum_of_tinygps_likelihood():
    fit = SIMPLE.fit(KEY, X, Y)

    @jax.jit
    def loss(logs):
        kernel = tinygp.transforms.Linear(jnp.exp(-logs[:2]), jnp.exp(logs[2]) * MATERN)
        return -tinygp.GaussianProcess(kernel, X, diag=1e-12).log_probability(Y)

    ours = np.log(np.append(fit.length_scales, fit.variance))
    assert loss(ours) < optimize.minimize(loss, [0.0, 4.0, 1.0], method="Nelder-Mead").fun + 0.05


def test_leave_one_out_matches_leaving_one_out():
    fit = ORDINARY.fit(KEY, X, Y)
    residuals, sds = fit.leave_one_out()
    for row in (0, 17):
        rest = np.arange(len(Y)) != row
        twin = tinygp_twin(fit, MATERN, X[rest], 1e7).condition(Y[rest], X[row, None], diag=0.0).gp
        np.testing.assert_allclose(
            [Y[row] - residuals[row], sds[row] ** 2], [twin.mean[0], twin.variance[0]], rtol=1e-4
        )


def test_leave_one_out_chooses_the_coordinates_in_which_the_model_is_simple():
    inputs, u = input_map([dist.LogNormal(0.0, 1.5)] * 2), 1.5 * RNG.normal(size=(24, 2))

    @jax.jit
    def choice(y):
        return SIMPLE._refit(
            KEY, Data(scaled_inputs(inputs), u, y, np.ones(24, bool), 1.0), SIMPLE._first_fit(2)
        ).choice

    chosen = [SIMPLE.coordinates[choice(points.sum(axis=1))] for points in (u, inputs.to_physical(u))]
    assert chosen == ["standard", "physical"]


def test_padding_changes_no_value_and_no_gradient():
    def loss(length, x, y, mask):
        found = likelihood(correlation("matern52", x / length, x / length), y, mask, True)
        by_scaled, _ = pull_back("matern52", x / length, jnp.zeros(0), found.by_matrix)
        return found.value, -jnp.sum(by_scaled * x, axis=0) / length**2

    def plain(length):
        matrix, ones = MATERN(X / length, X / length), np.ones(len(Y))
        solved = jnp.linalg.solve(matrix, np.c_[Y, ones])
        precision = ones @ solved[:, 1]
        variance = (Y @ solved[:, 0] - (ones @ solved[:, 0]) ** 2 / precision) / 23
        return (23 * jnp.log(variance) + jnp.linalg.slogdet(matrix)[1] + jnp.log(precision)) / 2

    length, mask = np.array([1.0, 60.0]), np.arange(40) < 24
    x, y = np.vstack([X, NEW[:16]]), np.append(Y, np.full(16, 7.0))
    padded, expected = (
        jax.jit(loss)(length, x, y, mask),
        jax.jit(jax.value_and_grad(plain))(length),
    )
    np.testing.assert_allclose(np.append(*padded), np.append(*expected), rtol=1e-6)
    fits = ORDINARY.fit(KEY, x, y, mask), ORDINARY.fit(KEY, X, Y)
    np.testing.assert_allclose(fits[0].predict(NEW), fits[1].predict(NEW), rtol=1e-6)


@pytest.mark.parametrize("settings", [SIMPLE, ORDINARY])
def test_duplicates_constants_and_units_do_not_break_the_fit(settings):
    twice = np.arange(24) % 12
    np.testing.assert_allclose(settings.fit(KEY, X[twice], Y[twice]).predict(X[:12])[0], Y[:12], rtol=1e-4)
    for constant in (0.0, 4.2):
        mean, sd = settings.fit(KEY, X, np.full(24, constant)).predict(NEW)
        np.testing.assert_allclose(mean, constant, atol=1e-4)
        assert (sd < 1e-3).all()
    mean = settings.fit(KEY, X, Y).predict(NEW)[0]
    for factor in (1e-9, 1e9):
        np.testing.assert_allclose(
            settings.fit(KEY, X / factor, factor * Y).predict(NEW / factor)[0], factor * mean, rtol=1e-5
        )


def test_the_blend_is_a_mixture_of_matern_kernels():
    r, weights = np.array([0.1, 1.0, 7.0]), np.array([0.1, 0.2, 0.3, 0.4])
    parts = [2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r) for nu in (0.5, 1.5, 2.5, 8.5)]
    polynomial = blend_polynomial(jnp.log(weights[:3] / weights[3]))
    np.testing.assert_allclose(
        correlation("blend", jnp.zeros((1, 1)), r[:, None] / 5**0.5, polynomial)[0], weights @ parts
    )


@pytest.mark.parametrize("bend", [-8.0, 0.0, 30.0])
def test_the_warp_is_a_rising_bijection(bend):
    warp, y = (
        Warp.of(jnp.array([1.0, 2.0, 5.0]), jnp.ones(3, bool), True, jnp.array(bend)),
        jnp.linspace(-20, 20, 81),
    )
    assert (np.diff(warp.forward(y)) > 0).all()
    np.testing.assert_allclose(warp.inverse(warp.forward(y)), y, atol=1e-9)


def test_the_blends_written_gradient_is_that_of_autodiff():
    a, polynomial = jnp.asarray(X / [1, 50]), blend_polynomial(jnp.array([-3.0, -1.0, 0.5]))
    cotangent = np.cov(RNG.normal(size=(24, 30)))
    expected = jax.vjp(lambda a, shape: correlation("blend", a, a, shape), a, polynomial)[1](cotangent)
    for found, wanted in zip(pull_back("blend", a, polynomial, cotangent), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-12)


def test_tabulated_inputs_are_the_input_map_scaled():
    laws = [dist.LogNormal(0.0, 0.5), dist.Gumbel(3.0, 1.0), dist.Weibull(2.0, 3.0)]
    inputs = input_map(laws, [[1, 0.4, 0], [0.4, 1, -0.2], [0, -0.2, 1]])
    u = 3 * RNG.normal(size=(500, 3))
    x = np.asarray(inputs.to_physical(u))
    for kind, exact in (PHYSICAL, x), (LOGARITHMIC, np.log(np.abs(x))):
        found = np.asarray(scaled_inputs(inputs)(jnp.int32(kind), u))
        for column in (0, 1, 2) if kind == PHYSICAL else (0, 2):
            line = np.polyfit(exact[:, column], found[:, column], 1)
            np.testing.assert_allclose(np.polyval(line, exact[:, column]), found[:, column], rtol=1e-8, atol=1e-8)
