"""Draw the README's figure: ``python -m docs.make_figure``."""

from pathlib import Path

import jax
from matplotlib import pyplot

import jaxrare
from jaxrare import plots

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    case = jaxrare.benchmarks.four_branch()
    result = jaxrare.probability(jax.random.key(0), case.problem, case.threshold)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10.5, 4.2), layout="constrained")
    plots.limit_state(result, left)
    plots.convergence(result, right).axhline(case.probability, color="black", linestyle="dotted", label="exact")
    right.legend()
    figure.savefig(Path(__file__).with_name("four-branch.png"), dpi=90)
