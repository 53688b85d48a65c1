"""What a traced study compiles, and what it leaves out."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, plane, standard

import jaxrare
from jaxrare import Status
from jaxrare._core.numerics import draw_index
from jaxrare._core.regularity import regularity

MOST_KERNELS = 1330


@pytest.mark.parametrize(
    ("model", "is_continuous", "is_finite"),
    [
        (lambda x, p: jnp.minimum(x[0] / x[1] ** 3, jnp.abs(x @ x)) * jnp.sqrt(p), True, True),
        (lambda x, p: jnp.where(p > 0, jnp.sin(x[0]), x.max()), True, True),
        (lambda x, p: jax.lax.fori_loop(0, 3, lambda _, y: y * x[0], x[1]), True, True),
        (lambda x, p: jnp.log(x[0]) + jnp.exp(x[1]), True, False),
        (lambda x, p: jnp.maximum(x[0], p), False, True),
        (lambda x, p: jax.nn.relu(x[0]), False, True),
        (lambda x, p: jnp.where(x[0] > 1, x[1], 2 * x[1]), False, False),
        (lambda x, p: jnp.abs(x[0]) / p, True, True),
        (lambda x, p: x[1] + x[0] / jnp.abs(x[0]), False, False),
        (lambda x, p: jnp.maximum(x[0], 0) ** -1, False, False),
        (lambda x, p: 1 / (1 + jnp.exp(-1e6 * x[0])), False, False),
        (lambda x, p: jnp.round(x[0], 2), False, False),
        (lambda x, p: jnp.tanh(1e6 * x[0]), False, False),
        (lambda x, p: x[0].astype(jnp.float16).astype(float), False, False),
        (lambda x, p: jax.lax.while_loop(lambda y: y < 1, lambda y: y + 1, x[0]), False, False),
    ],
)
def test_a_models_code_shows_whether_it_can_jump_or_fail(model, is_continuous, is_finite):
    assert regularity(jax.make_jaxpr(model)(jnp.ones(2), 1.0).jaxpr, [True, False]) == (is_continuous, is_finite)


@pytest.mark.parametrize("size", [1, 7, 512, 1000, 20_000])
def test_indices_are_drawn_as_a_search_of_running_sums_draws_them(size):
    rng = np.random.default_rng(size)
    weights, uniform = rng.exponential(size=size) * (np.arange(size) % 3 != 1), rng.uniform(size=300)
    expected = np.searchsorted(np.cumsum(weights), uniform * weights.sum(), side="right")
    np.testing.assert_array_equal(jax.jit(draw_index)(uniform, weights), expected)


@pytest.mark.slow
def test_a_traced_study_has_few_kernels_and_names_what_it_left_out():
    """Compile time goes by the number of kernels. The model's code hides a clip and an overflow."""

    def model(x, hides):
        margin = 4 - plane(x)
        return margin + hides[0] * (jnp.abs(margin) - margin) / 2 + (hides[1] * (jnp.abs(x[0] - 2) + x[0] - 2)) ** 400

    def study(hides):
        return jaxrare.probability(KEY, standard(model, params=hides), 0.0)

    # XLA's own way of fusing, whatever the tests' flags say.
    options = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__ < (0, 11) else {}
    program = jax.jit(study).lower(jnp.zeros(2)).compile(options)
    assert 500 < len(re.findall(r" fusion\(", program.as_text())) <= MOST_KERNELS
    found = program(jnp.zeros(2))
    assert found.converged and found.estimate == pytest.approx(float(study(jnp.zeros(2)).estimate), rel=1e-6)
    for hides in jnp.array([[1.0, 0.0], [0.0, 1e9]]):
        found = program(hides)
        assert found.status == Status.UNFORESEEN_OUTPUT and np.isnan(found.estimate)
