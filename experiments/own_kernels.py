"""The package's own kernels beside the libraries' for the same job: CPU seconds to compile, and to run."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import tinygp

from experiments._harness import print_table
from jaxrare.surrogate import Kriging
from jaxrare.surrogate._correlation import correlation, pull_back
from jaxrare.surrogate._likelihood import likelihood
from jaxrare.surrogate._minimise import minimise

RUNS, INPUTS, POINTS, NUGGET, EVALUATIONS = 64, 6, 16_384, 1e-10, 40
RNG = np.random.default_rng(0)
X, NEW = RNG.normal(size=(RUNS, INPUTS)), RNG.normal(size=(POINTS, INPUTS))
Y = np.sin(X[:, 0]) + np.linalg.norm(X - 1, axis=1) - 3


def process(lengths, variance=1.0):
    kernel = variance * tinygp.kernels.Matern52(distance=tinygp.kernels.L2Distance())
    return tinygp.GaussianProcess(tinygp.transforms.Linear(1 / lengths, kernel), X, diag=NUGGET * variance)


def our_loss(logs):
    scaled = X * jnp.exp(-logs)
    found = likelihood(correlation("matern52", scaled, scaled), Y, np.ones(RUNS, bool), False, NUGGET)
    return found.value, -jnp.sum(pull_back("matern52", scaled, jnp.zeros(0), found.by_matrix)[0] * scaled, axis=0)


def their_loss(logs):
    """The same, with the variance profiled out."""
    solver = process(jnp.exp(logs)).solver
    return RUNS / 2 * jnp.log(jnp.mean(solver.solve_triangular(Y) ** 2) / (2 * np.pi)) + solver.normalization()


def our_search(logs):
    return minimise(lambda at: (lambda value, slope: ((value, value), slope))(*our_loss(at)), logs, EVALUATIONS).value


def their_search(logs):
    """optax's whole L-BFGS on our likelihood, until a step gains as little as ours stops at."""
    loss, solver = jax.custom_vjp(lambda at: our_loss(at)[0]), optax.lbfgs(memory_size=8)
    loss.defvjp(our_loss, lambda slope, scale: (scale * slope,))

    def step(carry):
        at, state, _ = carry
        value, slope = optax.value_and_grad_from_state(loss)(at, state=state)
        update, state = solver.update(slope, state, at, value=value, grad=slope, value_fn=loss)
        return at + update, state, value - optax.tree.get(state, "value")

    _, state, _ = jax.lax.while_loop(lambda carry: carry[2] > 5e-3, step, (logs, solver.init(logs), jnp.inf))
    return optax.tree.get(state, "value")


def their_prediction(fit, points):
    """Through tinygp's solver, which spares it the covariance of all the points."""
    gp = process(fit.length_scales, fit.variance)
    whitened = gp.solver.solve_triangular(gp.kernel(X, points))
    return gp.solver.solve_triangular(Y) @ whitened, jnp.sqrt(fit.variance - jnp.sum(whitened**2, axis=0))


def measured(fn, argument):
    began = time.process_time()
    program = jax.jit(fn).lower(argument).compile()
    compiling, found, began = time.process_time() - began, program(argument), time.process_time()
    for _ in range(50):
        jax.block_until_ready(program(argument))
    return found, compiling, (time.process_time() - began) / 50


def compared(name, ours, theirs, argument, tolerance):
    (found, *own), (expected, *other) = measured(ours, argument), measured(theirs, argument)
    jax.tree.map(partial(np.testing.assert_allclose, atol=tolerance), tuple(found), tuple(expected))
    return [name, f"{own[0]:.2f} s; {other[0]:.2f} s", f"{1e3 * own[1]:.2f} ms; {1e3 * other[1]:.2f} ms"]


if __name__ == "__main__":
    fit, start = Kriging(trend="zero").fit(jax.random.key(0), X, Y), jnp.ones(INPUTS)
    rows = [
        compared("likelihood and gradient, beside tinygp", our_loss, jax.value_and_grad(their_loss), start, 1e-6),
        compared("prediction, beside tinygp", lambda u: fit.predict(u), partial(their_prediction, fit), NEW, 1e-3),
        compared("search, beside optax", lambda at: [our_search(at)], lambda at: [their_search(at)], start, 0.1),
    ]
    print_table("Ours; theirs", ["", "to compile", "to run"], rows)
