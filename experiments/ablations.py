"""What each heuristic of the default method buys: the scorecard's problems, with one of them taken away at a time."""

from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import jax
import jax.numpy as jnp

from experiments import scorecard
from experiments._harness import markdown
from experiments.problems.scored import ROWS
from jaxrare import learning
from jaxrare.learning import _acquisitions, _calibration
from jaxrare.learning.policies import _exploration, _hidden_modes

FULL = scorecard.METHOD
HIDDEN = "four branch", "parallel wedge", "axis plateau", "coupled modes", "keel clearance", "wave resonance"
SMOOTH = "oscillator", "borehole", "strip footing"


def kriging(**changes):
    return {"surrogate": replace(FULL.surrogate, **changes)}


def never(module, name):
    """The function, with its second result, which says whether its runs are wanted, all false."""
    original = getattr(module, name)
    return patch.object(module, name, lambda *given: (lambda u, wanted: (u, jnp.zeros_like(wanted)))(*original(*given)))


# The problems that a heuristic is for, and the settings or the patch that take it away.
WITHOUT = {
    "exploration": (HIDDEN, {"exploration": None}),
    "following unexplained failures": (HIDDEN, {"exploration": learning.Exploration(follow=False)}),
    "looking beyond plateaus": (HIDDEN, {"exploration": learning.Exploration(plateaus=False)}),
    "steps towards the origin": (HIDDEN, never(_hidden_modes, "steps_inwards")),
    "the run deep in the event": (HIDDEN, never(_exploration, "_untested_depth")),
    "short batches near the end": (HIDDEN, patch.object(_acquisitions, "_NEAR_THE_END", 0)),
    "the mixture's second round": (HIDDEN, {"population": learning.MixturePopulation(rounds=1)}),
    "the warp": (HIDDEN, kriging(warp=False)),
    "the blend of kernels": (HIDDEN, kriging(kernel="matern52")),
    "the rotation": (HIDDEN, kriging(coordinates=("standard", "physical", "logarithmic"))),
    "the second start": (HIDDEN, kriging(starts=1)),
    "variance calibration": (SMOOTH, {"calibration": None}),
    "the floor for many hyperparameters": (SMOOTH, patch.object(_calibration, "_RUNS_PER_HYPERPARAMETER", 0)),
    "the second pass": (SMOOTH, {"passes": 1}),
}


def compared(name, options):
    problems, change = WITHOUT[name]
    before = scorecard.measured("default", FULL, problems, options.seeds)
    jax.clear_caches()  # a patched constant is part of what was compiled
    with nullcontext() if isinstance(change, dict) else change:
        method = replace(FULL, **change) if isinstance(change, dict) else FULL
        now = scorecard.measured("without " + name.replace("'", ""), method, problems, options.seeds)
    jax.clear_caches()
    table, losses = scorecard.judged(now, before, dict.fromkeys(ROWS, name))
    return [*table[0], "yes" if losses else "no"]


if __name__ == "__main__":
    parser = scorecard.parser(__doc__)
    parser.set_defaults(seeds=6)
    options = parser.parse_args()
    rows = [compared(name, options) for name in WITHOUT if any(part in name for part in options.only)]
    print(scorecard.LEGEND, markdown(["without", "runs", *scorecard.MEASURES, "a real loss"], rows), sep="\n\n")
