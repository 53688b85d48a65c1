"""An INVENTED substitute for Chen and Welch's floor, whose dimensions and stiffness measurements are not published."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.benchmarks._papers import Benchmark
from jaxrare.inputs import Empirical
from jaxrare.problem._problem import Problem

_JOISTS = 8
_SPACING, _SPAN = 16.0, 192.0  # in
_JOIST_INERTIA = 1.5 * 7.25**3 / 12  # in^4, a 2 by 8
_DECK_RIGIDITY = 1.2e6 * 96 * 1.125**3 / 12  # lb in^2: a strip 96 in wide and 1 1/8 in thick
_LOADS = np.array([0, 0, 1.0, 1.0, 1.0, 1.0, 0, 0]) * 2000  # lb, at midspan


def joist_stiffness_data() -> np.ndarray:
    """580 SYNTHETIC moduli of elasticity in psi: normal with mean 1.55e6 and sd 0.24e6, and three weak boards."""
    return np.append(np.random.RandomState(0).normal(1.55e6, 0.24e6, 577), [0.77e6, 0.79e6, 0.82e6])


def _deck_stiffness() -> np.ndarray:
    """Of a continuous beam with free ends, for deflections at the joists: the three-moment equation."""
    bends = np.diff(np.eye(_JOISTS), 2, axis=0)
    flexibility = (4 * np.eye(_JOISTS - 2) + np.eye(_JOISTS - 2, k=1) + np.eye(_JOISTS - 2, k=-1)) / 6
    return _DECK_RIGIDITY / _SPACING**3 * bends.T @ np.linalg.solve(flexibility, bends)


def floor() -> Benchmark:
    """The largest deflection, in inches, of a deck that lies as a beam across eight joists as springs.

    The joists are 2 by 8s of 16 ft span, 16 in apart, with moduli drawn from `joist_stiffness_data`. The four
    middle ones carry 2000 lb each. The reference is brute force: 2e7 draws, with a CoV of 0.7% in the probability.
    """
    deck = _deck_stiffness()

    def model(moduli: Array) -> Array:
        return jnp.linalg.solve(deck + jnp.diag(48 * moduli * _JOIST_INERTIA / _SPAN**3), _LOADS).max()

    return Benchmark(Problem(model, [Empirical(joist_stiffness_data())] * _JOISTS, tail="upper"), 3.9557, 1e-3, 0.1996)
