"""What gradients, sweeps and black boxes cost with the default method, on the cantilever."""

import jax
import numpy as np

import jaxrare
from experiments._harness import once, print_table, seconds

CASE, KEY = jaxrare.benchmarks.cantilever(), jax.random.key(0)
METHOD = jaxrare.ActiveKriging(max_calls=40)


def estimate(key, modulus=2.6e4):
    problem = CASE.problem.replace(model=lambda x, modulus: 2.6e4 / modulus * CASE.problem.model(x), params=modulus)
    return jaxrare.probability(key, problem, CASE.threshold, method=METHOD).estimate


def working_memory(seeds):
    """XLA's own account of the program's temporary buffers. A cheap method compiles sooner and shows the same."""

    def run(key):
        return jaxrare.probability(key, CASE.problem, CASE.threshold, method=jaxrare.SubsetSimulation()).estimate

    program = jax.jit(lambda key: jaxrare.replicate(run, key, seeds)).lower(KEY).compile()
    return f"{program.memory_analysis().temp_size_in_bytes / 1e6:.1f} MB"


def own_time_at_100_points():
    case, rng = jaxrare.benchmarks.four_branch(), np.random.default_rng(0)
    x = rng.uniform(-4, 4, (100, 2))
    start = x, jax.vmap(case.problem.model)(x)
    return seconds(lambda: jaxrare.Study(KEY, case.problem.inputs, threshold=case.threshold, start=start).ask())


if __name__ == "__main__":
    keys, both = jax.random.split(KEY, 50), jax.jit(jax.value_and_grad(estimate, 1))
    value, gradient = seconds(lambda: estimate(KEY)), seconds(lambda: both(KEY, 2.6e4))
    singles = once(lambda: [estimate(key) for key in keys])
    replicated, mapped = seconds(lambda: jaxrare.replicate(estimate, KEY, 50), 1), jax.jit(jax.vmap(estimate))
    rows = [
        ["value; value and gradient", f"{value:.2f} s; {gradient:.2f} s"],
        [
            "50 seeds: single runs; replicate; vmap",
            f"{singles:.1f} s; {replicated:.1f} s; {seconds(lambda: mapped(keys), 1):.1f} s",
        ],
        [
            "working memory of replicate, subset simulation: 50 seeds; 500",
            f"{working_memory(50)}; {working_memory(500)}",
        ],
        ["an iteration of ask and tell at 100 points, all coordinates refitted", f"{own_time_at_100_points():.2f} s"],
    ]
    print_table(f"jax {jax.__version__}", ["", "warm"], rows)
