"""Two designs by gradient descent through an estimator, each checked against its closed form.

A tie has two members in series, of areas a. Their strengths and the load are lognormal.
1. The least mass for which the failure probability is at most 1e-7.
2. For a given mass, the least stress ratio that is exceeded with probability 1e-7.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
from scipy import optimize, stats

import jaxrare

TARGET, STEPS = 1e-7, 60
LENGTHS = np.array([1.0, 3.0])
LOG_SDS = np.array([0.2, 0.25, 0.1])  # the load, then the two strengths
METHOD = jaxrare.ImportanceSampling(samples=20_000)


def tie(areas):
    inputs = [dist.LogNormal(0.0, sd) for sd in LOG_SDS]
    return jaxrare.Problem(lambda x, areas: jnp.max(x[0] / (x[1:] * areas)), inputs, params=areas, tail="upper")


def exact_probability(areas, ratio=1.0):
    """Quadrature over the load."""
    u = np.linspace(-10, 10, 4001)
    survives = stats.norm.logsf((LOG_SDS[0] * u[:, None] - np.log(areas * ratio)) / LOG_SDS[1:]).sum(axis=1)
    return -np.expm1(survives) @ stats.norm.pdf(u) * (u[1] - u[0])


def exact_quantile(areas):
    return optimize.brentq(lambda ratio: exact_probability(areas, ratio) - TARGET, 1e-3, 1e3)


def with_mass(log_areas, mass=1.0):
    return mass * jnp.exp(log_areas) / (LENGTHS @ jnp.exp(log_areas))


def descend(loss, start):
    """Adam with a falling rate, and a new key in each step, in one compiled loop."""
    adam = optax.adam(optax.cosine_decay_schedule(0.05, STEPS), b1=0.6, b2=0.9)

    def step(state, key):
        updates, moments = adam.update(jax.grad(loss)(state[0], key), state[1])
        return (optax.apply_updates(state[0], updates), moments), None

    return jax.lax.scan(step, (start, adam.init(start)), jax.random.split(jax.random.key(0), STEPS))[0][0]


def least_mass():
    def loss(log_areas, key):
        """A quadratic penalty on the log probability. Its optimum is about 1% over the target."""
        areas = jnp.exp(log_areas)
        excess = jnp.log(jaxrare.probability(key, tie(areas), 1.0, method=METHOD).estimate / TARGET)
        return jnp.log(LENGTHS @ areas) + 2 * excess**2

    return np.exp(descend(loss, jnp.log(jnp.array([5.0, 4.0]))))


def least_quantile(mass):
    def loss(log_areas, key):
        return jaxrare.quantile(key, tie(with_mass(log_areas, mass)), TARGET, method=METHOD).estimate

    return np.asarray(with_mass(descend(loss, jnp.zeros(2)), mass))


if __name__ == "__main__":
    # The stress ratio falls as 1 / mass, so one search over the areas' ratio solves both problems exactly.
    search = optimize.minimize_scalar(lambda gap: exact_quantile(np.asarray(with_mass(np.array([gap, 0.0])))), (0, 1))
    best = search.fun * np.asarray(with_mass(np.array([search.x, 0.0])))
    areas = least_mass()
    print(f"least mass: areas {areas.round(3)}, mass {LENGTHS @ areas:.3f}, true P {exact_probability(areas):.3g}")
    print(f"     exact: areas {best.round(3)}, mass {search.fun:.3f}")
    areas = least_quantile(20.0)
    print(f"least quantile at mass 20: areas {areas.round(3)}, true quantile {exact_quantile(areas):.4f}")
    print(f"                    exact: areas {(20 * best / search.fun).round(3)}, quantile {search.fun / 20:.4f}")
