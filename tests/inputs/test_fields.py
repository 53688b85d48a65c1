"""Arrays of inputs, constants and random fields."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import tinygp
from common import DEFAULT, KEY, holds
from scipy import stats

import jaxrare
from jaxrare import inputs, plots
from jaxrare.inputs import RandomField, input_map

POINTS = np.linspace(0, 1, 30)
KERNEL = tinygp.kernels.ExpSquared(0.4)
COVARIANCE = np.exp(-(np.subtract.outer(POINTS, POINTS) ** 2) / (2 * 0.4**2))
WEIGHTS = np.exp(-3 * POINTS) / np.exp(-3 * POINTS).sum()


def soil(field, limit=1.0):
    """The log of the field is Gaussian, so failure is a half-space."""
    return jaxrare.Problem(lambda x: x["limit"] - WEIGHTS @ jnp.log(x["k"]), {"limit": limit, "k": field})


def test_each_element_of_an_array_has_its_own_law_and_a_constant_takes_no_axis():
    scales = np.array([[1.0, 2.0], [3.0, 4.0]])
    laws = {"a": dist.Gumbel(0, scales), "g": 9.81, "b": dist.Gamma(2.0).expand([3]), "c": stats.chi([2, 5])}
    transform, u = input_map(laws), np.random.default_rng(0).normal(size=(4, 9))
    p = stats.norm.cdf(u)
    expected = stats.gumbel_r(0, scales.ravel()).ppf(p[:, :4]), [9.81] * 4, stats.gamma(2).ppf(p[:, 4:7])
    x = transform.to_physical(u)
    np.testing.assert_allclose(x, np.column_stack([*expected, stats.chi([2, 5]).ppf(p[:, 7:])]), rtol=1e-7)
    np.testing.assert_allclose(transform.to_standard(x), u, atol=1e-7)


def test_the_program_does_not_grow_with_the_inputs_of_one_family():
    def length(count):
        transform = input_map([dist.LogNormal(0.01 * i, 0.2) for i in range(count)])
        return str(jax.make_jaxpr(lambda transform, u: transform.to_physical(u))(transform, np.zeros(count))).count("=")

    assert length(20) == length(500)


def test_a_field_has_the_kernels_covariance_and_the_fewest_terms_for_its_share():
    values, vectors = np.linalg.eigh(COVARIANCE)
    least = np.append(0, np.cumsum((values * vectors**2)[:, ::-1], axis=1).min(axis=0))
    for share in 0.5, 0.9, 0.999:
        field = RandomField(4 * KERNEL, POINTS, share=share)
        assert least[field.terms - 1] < share <= field.share == pytest.approx(least[field.terms])
    whole = input_map(RandomField(4 * KERNEL, POINTS, share=1))
    columns = whole.to_physical(np.eye(whole.dimension))
    np.testing.assert_allclose(columns.T @ columns, 4 * COVARIANCE, atol=1e-10)


def test_a_graded_mesh_keeps_its_variance_where_the_points_are_few():
    points, kernel = np.append(np.arange(400) / 800, np.linspace(0.5, 10, 20)), tinygp.kernels.ExpSquared(2.0)
    problem = jaxrare.Problem(lambda x: x["z"][-1], {"z": RandomField(kernel, points)}, tail="upper")
    found = jaxrare.probability(KEY, problem, 4.75, method=jaxrare.FORM())
    assert found.estimate == pytest.approx(stats.norm.sf(4.75), rel=0.11)  # what a share of 0.99 may cost
    with pytest.warns(UserWarning, match="only 74% of its variance at point 419"):
        RandomField(kernel, points, terms=4)


@pytest.mark.parametrize("options", [{}, {"terms": 2}])
def test_the_modes_of_a_square_do_not_depend_on_the_basis_that_lapack_picks(monkeypatch, options):
    square, eigh = np.mgrid[:6, :6].reshape(2, -1).T / 5, np.linalg.eigh
    modes = RandomField(KERNEL, square, **options).modes

    def in_another_order(matrix):
        order = np.random.default_rng(0).permutation(len(matrix))
        values, vectors = eigh(matrix[order][:, order])
        return values, vectors[np.argsort(order)]

    monkeypatch.setattr(np.linalg, "eigh", in_another_order)
    np.testing.assert_allclose(RandomField(KERNEL, square, **options).modes, modes, atol=1e-10)


@pytest.mark.parametrize("method", [DEFAULT, jaxrare.MonteCarlo(samples=5)], ids=["kriging", "sampling"])
def test_a_study_says_so_when_its_field_cannot_use_the_journals_runs(tmp_path, method):
    def study(terms, method):
        laws = {"k": RandomField(KERNEL, POINTS, terms=terms)}
        problem = jaxrare.Problem(jaxrare.BlackBox(lambda x: x["k"][0], journal=tmp_path / "j"), laws)
        return jaxrare.probability(KEY, problem, 0.0, method=method)

    with pytest.warns(jaxrare.ConvergenceWarning):
        study(4, jaxrare.MonteCarlo(samples=5))
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="kept there and not used"):
        study(2, method)


def test_a_field_is_mapped_back_and_values_that_it_cannot_take_are_not():
    transform = input_map({"k": RandomField(KERNEL, POINTS, inputs.weibull(30, 5))})
    u = 2 * np.random.default_rng(0).normal(size=(5, transform.dimension))
    x = transform.to_physical(u)
    np.testing.assert_allclose(transform.to_standard(x), u, atol=1e-9)
    assert np.isnan(transform.to_standard(x.at[:, 3].add(5))).all()


def test_form_gives_the_most_likely_failing_field_and_it_survives_a_file(tmp_path):
    field = RandomField(KERNEL, POINTS, dist.LogNormal(0, 0.25), share=1 - 1e-9)
    result = jaxrare.probability(KEY, soil(field), 0.0, method=jaxrare.FORM())
    variance = WEIGHTS @ COVARIANCE @ WEIGHTS
    assert result.estimate == pytest.approx(stats.norm.sf(1 / (0.25 * variance**0.5)), rel=1e-5)
    assert "limit = 1, k = 30 values from" in str(result)
    jaxrare.save(result, tmp_path / "r")
    found = jaxrare.sensitivities(loaded := jaxrare.load(tmp_path / "r"))
    np.testing.assert_allclose(found.design_point["k"], np.exp(COVARIANCE @ WEIGHTS / variance), rtol=1e-5)
    assert found.importance == {"limit": 0, "k": pytest.approx(1)}
    np.testing.assert_allclose(plots.field(loaded).lines[-1].get_xydata(), np.c_[POINTS, found.design_point["k"]])
    plots.pyplot.close("all")


def test_sensitivities_have_the_shape_of_an_array():
    slopes, sds = np.array([[1.0, -2.0], [0.5, 3.0]]), np.array([[1.0, 0.5], [2.0, 1.0]])
    laws = {"z": dist.Normal(0, sds), "a": dist.Normal(0, 1), "m": dist.Normal(0, 1).expand([3])}
    problem = jaxrare.Problem(lambda x: 16 - jnp.sum(slopes * x["z"]) - x["a"] - x["m"].sum(), laws)
    importance, derivatives = jaxrare.sensitivities(jaxrare.probability(KEY, problem, 0.0, method=jaxrare.FORM()))
    assert list(importance) == ["z", "a", "m"]
    np.testing.assert_allclose(importance["z"], (slopes * sds) ** 2 / 16, rtol=1e-6)
    np.testing.assert_allclose(derivatives["z"]["loc"], slopes * stats.norm.pdf(4) / 4, rtol=1e-5)
    assert derivatives["m"]["loc"] == pytest.approx(3 * stats.norm.pdf(4) / 4, rel=1e-5)


def test_a_solver_gets_arrays_by_their_elements(tmp_path):
    laws = {"k": dist.Normal(np.array([1.0, 5.0]), 1), "n": 3}
    command = jaxrare.Command([sys.executable, "-Sc", "print({k[0]} + int('{n:d}') * {k[1]})"], folder=tmp_path)
    for model in command, lambda x: x["k"] @ [1, x["n"]]:
        problem = jaxrare.Problem(jaxrare.BlackBox(model), laws)
        with pytest.warns(jaxrare.ConvergenceWarning):
            result = jaxrare.probability(KEY, problem, -99.0, method=jaxrare.MonteCarlo(samples=3))
        assert result.names == ("k[0]", "k[1]", "n")
        np.testing.assert_allclose(result.design.y, result.design.x @ [1, 3, 0])
    study = jaxrare.Study(KEY, laws, threshold=16.0, method=jaxrare.MonteCarlo(samples=40))
    study.tell(x := study.ask(), y := x["k"] @ [1, 3])
    assert x["k"].shape == (40, 2) and study.result().estimate == pytest.approx(np.mean(y < 16))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: RandomField(KERNEL, np.zeros((3, 3, 3))), "points must have the shape"),
        (lambda: RandomField(KERNEL, POINTS, share=0), "share must be above 0"),
        (lambda: RandomField(KERNEL, POINTS, terms=30), "has only .* terms"),
        (lambda: RandomField(KERNEL, POINTS, dist.Normal(np.zeros(3))), "one for each point"),
        (lambda: input_map(RandomField(KERNEL, POINTS, dist.Poisson(2.0))), "must be continuous"),
        (lambda: jax.jit(lambda scale: RandomField(tinygp.kernels.Exp(scale), POINTS))(1.0), "Give terms"),
    ],
)
def test_bad_fields_are_refused_by_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


@pytest.mark.slow
def test_kriging_learns_a_field_and_is_differentiable_in_its_law_and_in_a_constant(tmp_path):
    modes = RandomField(KERNEL, POINTS, terms=2).modes

    def exact(sd, limit):
        return jax.scipy.stats.norm.sf(limit / (sd * np.linalg.norm(WEIGHTS @ modes)))

    def study(sd, limit):
        problem = soil(RandomField(KERNEL, POINTS, dist.LogNormal(0, sd), terms=2), limit)
        return (result := jaxrare.probability(KEY, problem, 0.0, method=DEFAULT)).estimate, result

    slopes, result = jax.grad(study, (0, 1), has_aux=True)(0.25, 1.0)
    assert result.converged and holds(result, exact(0.25, 1.0))
    np.testing.assert_allclose(slopes, jax.grad(exact, (0, 1))(0.25, 1.0), rtol=0.1)
    jaxrare.report(result, tmp_path / "page.html")
    assert "a field of 30 points, 2 terms" in (tmp_path / "page.html").read_text()
