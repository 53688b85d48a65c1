"""The open loop: ready parts, and a user's own, in every way that a study can be run."""

import re
from dataclasses import replace
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import DEFAULT, KEY, TESTS, holds, plane, standard
from scipy import integrate, stats

import jaxrare
from jaxrare import ActiveLearning, Status, learning, sampling
from jaxrare.surrogate import Kriging

pytestmark = pytest.mark.filterwarnings("error::jaxrare.ConvergenceWarning")


def smooth(x):
    return 5 - x[0] - jnp.exp(x[1] / 4)


def chance(threshold):
    return integrate.quad(lambda b: stats.norm.pdf(b) * stats.norm.sf(5 - threshold - np.exp(b / 4)), -10, 10)[0]


def ask(key=KEY, model=smooth, **parts):
    return jaxrare.probability(key, standard(model), 0.0, method=ActiveLearning(**{"max_calls": 60} | parts))


@pytest.fixture(scope="module")
def tutorial():
    """The classes and functions that the tutorial defines."""
    text, names = (TESTS.parent / "docs/own-method.md").read_text(), {}
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    assert not re.search(r"\._|import _", code)  # public names alone
    exec(re.sub(r"(?m)^(print\(|(?=\S).*\bresult\b).*", "", code), names)
    return SimpleNamespace(**names)


def test_the_default_parts_are_the_default_method():
    assert DEFAULT.loop() == ActiveLearning(max_calls=80) != ActiveLearning(max_calls=80, exploration=None)
    assert ask(max_calls=80).estimate == jaxrare.probability(KEY, standard(smooth), 0.0, method=DEFAULT).estimate


def test_expected_feasibility_is_its_integral(tutorial):
    means, sd = np.array([0.3, -1.0, 2.5, -9.0]), 0.7

    def expected(mean):
        return integrate.quad(lambda y: (2 * sd - abs(y)) * stats.norm.pdf(y, mean, sd), -2 * sd, 2 * sd, points=[0])[0]

    np.testing.assert_allclose(learning.expected_feasibility(means, sd, 0.0), [*map(expected, means)], rtol=1e-6)
    np.testing.assert_allclose(tutorial.feasibility(means, sd, 0.0), [*map(expected, means)], atol=1e-12)


@pytest.mark.parametrize("rule", [learning.U(), learning.ExpectedFeasibility(), learning.U(batch=4)], ids=repr)
def test_the_ready_rules(rule):
    found = ask(acquisition=rule)
    assert holds(found, chance(0)) and found.calls < 40 and (np.diff(found.history["calls"]) == rule.batch).all()


def test_a_pointwise_rule_decides_where_the_runs_go_and_its_captured_values_are_seen():
    side = [1]
    rule = learning.Pointwise(lambda mean, sd, threshold: -abs(mean - threshold - 0.1 * side[0]))
    for side[0] in 1, -1:
        with pytest.warns(jaxrare.ConvergenceWarning):
            found = ask(acquisition=rule, exploration=None, max_calls=12, passes=20)
        assert (side[0] * found.design.y[-4:] > 0.1).all()


def test_all_of_a_users_parts_at_once_eagerly_under_jit_and_vmap_and_on_a_black_box(tutorial):
    def run(width, model=smooth):
        straddle = learning.Pointwise(lambda mean, sd, threshold: width * sd - abs(mean - threshold), batch=2)
        parts = {"stop": tutorial.FewMisclassified(), "population": tutorial.Wide(), "initial_design": Grid()}
        return ask(model=model, surrogate=tutorial.Bootstrap(), acquisition=straddle, max_calls=64, **parts)

    class Grid(learning.InitialDesign):
        def points(self, key, task):
            return np.stack(np.meshgrid(*[np.linspace(-5, 5, 5)] * 2), axis=-1).reshape(-1, 2)

    plain, boxed = run(1.96), run(1.96, jaxrare.BlackBox(lambda x: float(smooth(x))))
    assert holds(plain, chance(0)) and boxed.estimate == pytest.approx(float(plain.estimate), rel=1e-6)
    swept = jax.jit(jax.vmap(run))(jnp.array([1.96, 1000.0]))
    assert swept.converged.all() and swept.estimate[0] == pytest.approx(float(plain.estimate), rel=1e-6)
    assert not np.allclose(*swept.design.x, equal_nan=True)


class Plane(NamedTuple):
    coefficients: jax.Array

    def predict(self, x):
        return self.coefficients[0] + x @ self.coefficients[1:], jnp.full(len(x), 1e-4)


class LeastSquares:
    def fit(self, key, x, y, mask):
        return Plane(jnp.linalg.lstsq(mask[:, None] * jnp.column_stack([jnp.ones(len(x)), x]), mask * y)[0])


@pytest.mark.slow
def test_a_bare_surrogate_serves_an_upper_quantile_and_what_is_read_from_it(tmp_path):
    def run(gain):
        problem = standard(lambda x: 10 + gain * plane(x), tail="upper")
        return jaxrare.quantile(KEY, problem, 1e-6, method=ActiveLearning(surrogate=LeastSquares(), max_calls=30))

    found, z = run(2.0), stats.norm.isf(1e-6)
    assert holds(found, 10 + 2 * z) and found.surrogate.predict(np.array([1.0, 1.0]))[0] == pytest.approx(12.8)
    assert jaxrare.exceedance(found, 14.0).probability == pytest.approx(stats.norm.sf(2), rel=0.02)
    assert jaxrare.sensitivities(found).importance[0] == pytest.approx(0.36)
    assert jax.grad(lambda gain: run(gain).estimate)(2.0) == pytest.approx(z, rel=0.01)
    with pytest.warns(UserWarning, match="cannot be saved"):
        jaxrare.save(found, tmp_path / "result")
    assert jaxrare.load(tmp_path / "result").estimate == found.estimate


def test_a_subclass_of_kriging_has_its_fit_called():
    class Biased(Kriging):
        def fit(self, key, x, y, mask=None):
            return super().fit(key, x, y + 1, mask)

    method = jaxrare.ActiveKriging(surrogate=Biased(), max_calls=60, probe=False)
    found = jaxrare.quantile(KEY, standard(plane), 1e-3, method=method)
    assert found.estimate == pytest.approx(1 + stats.norm.ppf(1e-3), abs=0.02)


def test_a_surrogate_that_predicts_nan_gives_no_number():
    class Broken:
        def fit(self, key, x, y, mask):
            return Plane(jnp.full(3, jnp.nan))

    with pytest.warns(jaxrare.ConvergenceWarning, match="NUMERICAL_BREAKDOWN"):
        assert np.isnan(ask(surrogate=Broken()).estimate)


def test_a_users_method_eagerly_under_vmap_and_on_a_black_box(tutorial):
    def run(key, model=smooth, **settings):
        return jaxrare.probability(key, standard(model), 2.0, method=tutorial.UntilPrecise(**settings))

    found = run(KEY)
    assert holds(found, chance(2)) and found.calls < 10_000
    assert jax.vmap(run)(jnp.stack([KEY, jax.random.key(1)])).estimate[0] == found.estimate
    assert run(KEY, jaxrare.BlackBox(jax.vmap(smooth), batched=True)).estimate == found.estimate
    for model in smooth, jaxrare.BlackBox(jax.vmap(smooth), batched=True):
        with pytest.warns(jaxrare.ConvergenceWarning, match="MAX_CALLS"):
            assert run(KEY, model, cov=0.001, max_calls=2500).calls == 2000


@pytest.mark.parametrize(
    "density",
    [
        sampling.Isotropic(2, 2.5),
        sampling.Stratified(2, 0.01),
        sampling.Mixture.of(jnp.ones(1), jnp.array([[-2.1, -2.8]]), jnp.eye(2)[None]),
    ],
    ids=lambda density: type(density).__name__,
)
def test_importance_sampling_takes_a_density(density):
    method = jaxrare.ImportanceSampling(samples=20_000, density=density)
    found = jaxrare.probability(KEY, standard(plane), -3.5, method=method)
    assert holds(found, stats.norm.cdf(-3.5)) and found.calls == 20_000
    with pytest.raises(ValueError, match="2 dimensions, and the problem has 3"):
        jaxrare.probability(KEY, standard(plane, 3), -3.5, method=method)


def test_a_densitys_numbers_can_be_swept():
    def cov(scale):
        method = jaxrare.ImportanceSampling(samples=20_000, density=sampling.Isotropic(2, scale))
        return jaxrare.probability(KEY, standard(plane), -3.5, method=method).details["cov"]

    narrow, right = jax.vmap(cov)(jnp.array([1.2, 2.5]))
    assert right < narrow / 2


class WrongShape(learning.Acquisition):
    def select(self, key, iteration):
        return jnp.zeros((3, 2))


class Opaque:
    def fit(self, key, x, y, mask):
        return SimpleNamespace(predict=None)


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"acquisition": lambda mean, sd, threshold: sd}, "Wrap a function in jaxrare.learning.Pointwise"),
        ({"acquisition": learning.U}, "must be an instance of jaxrare.learning.Acquisition"),
        ({"stop": learning.U()}, "StoppingCriterion"),
        ({"surrogate": Kriging}, "surrogate must be"),
        ({"surrogate": Opaque()}, "must return a pytree"),
        ({"acquisition": WrongShape()}, r"shape \(1, 2\), not \(3, 2\)"),
        ({"acquisition": learning.Pointwise(lambda mean, sd, threshold: sd.sum())}, "one score for each point"),
        ({"stop": learning.StoppingCriterion()}, "must define check"),
    ],
)
def test_a_wrong_part_is_named(parts, cause):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=cause):
        ask(**parts)


def test_a_subclass_may_set_a_default_without_an_annotation():
    class Fours(learning.U):
        batch = 4

    assert Fours().batch == 4 and Fours(batch=2).batch == 2


def test_one_part_of_a_preset_can_be_swapped():
    method = replace(jaxrare.AKMCS(samples=20_000, max_calls=60).loop(), acquisition=learning.ExpectedFeasibility())
    found = jaxrare.probability(KEY, standard(smooth), 2.0, method=method)
    assert found.status == Status.CONVERGED and holds(found, chance(2))
