"""Problems that are a cheap formula of a solver's outputs, or a maximum over members. Each fails below 0.

The parameters are ours. `python -m experiments.composite references` repeats the probabilities that are not exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import signal, stats

from jaxrare import Composite, Problem

from .engineering import _laws, ten_bar_stresses, ten_bar_truss
from .systems import standard_normals

STATIONS = 2000


class Case(NamedTuple):
    problem: Problem
    probability: float
    output: Callable | None = None


def buckling_resistance(x):
    """Of a steel column, kN, from its yield stress in MPa and its area in cm²: curve b of Eurocode 3, 6.3.1.2."""
    strength, area = x
    slenderness = 0.8 * jnp.sqrt(strength / 300 * 100 / area)
    phi = (1 + 0.34 * (slenderness - 0.2) + slenderness**2) / 2
    return strength * area / 10 / (phi + jnp.sqrt(phi**2 - slenderness**2))


def column():
    """A resistance of two inputs under the sum of six loads. Its probability is by convolution and quadrature."""
    loads = [("normal", 400.0, 0.08), ("normal", 200.0, 0.1)] + [
        ("gumbel", mean, 0.3) for mean in (200.0, 150.0, 100.0, 80.0)
    ]
    grid, density = np.arange(0, 6000, 0.25), np.ones(1)
    for family, mean, cov in loads:
        scale = mean * cov * np.sqrt(6) / np.pi
        law = (
            stats.norm(mean, mean * cov) if family == "normal" else stats.gumbel_r(mean - np.euler_gamma * scale, scale)
        )
        density = signal.fftconvolve(density, 0.25 * law.pdf(grid))[: len(grid)]
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    strength, area = 300 / np.sqrt(1 + 0.08**2) * np.exp(np.sqrt(np.log1p(0.08**2)) * z), 100 * (1 + 0.05 * z)
    beyond = np.interp(buckling_resistance((strength[:, None], area)), grid - 0.125, np.cumsum(density[::-1])[::-1])
    model = Composite(buckling_resistance, [0, 1], lambda y, x: y - x[2:].sum())
    laws = _laws(("lognormal", 300.0, 0.08), ("normal", 100.0, 0.05), *loads)
    return Case(Problem(model, laws), float(weights @ beyond @ weights / weights.sum() ** 2))


def truss_as_composite():
    whole, _, probability = ten_bar_truss()
    model = Composite(ten_bar_stresses, range(12), lambda y, x: x[12] - jnp.abs(y).max())
    return Case(whole.replace(model=model), probability)


def truss_by_output():
    whole, _, probability = ten_bar_truss()
    return Case(whole.replace(model=lambda x: ten_bar_stresses(x) / x[12]), probability, lambda y: 1 - jnp.abs(y).max())


def girder_stresses(x):
    """Along a haunched girder over two spans of 20 m, MPa, by the force method. A patch of it has corroded."""
    dead, first, second, settlement, depth, loss, place = x[:7]
    along = (np.arange(STATIONS) + 0.5) * 40 / STATIONS
    height = depth * (1 + 0.45 * np.exp(-(((along - 20) / 4) ** 2)))
    flange = 0.02 * (1 - loss * jnp.exp(-(((along - place) / 5) ** 2)))
    from_end, rigidity = np.minimum(along, 40 - along), 2.1e8 * flange * height**2 / 2
    simple = (dead + jnp.where(along < 20, first, second)) * from_end * (20 - from_end) / 2
    unit = from_end / 20
    at_support = (settlement / 10 - 40 * jnp.mean(simple * unit / rigidity)) / (40 * jnp.mean(unit**2 / rigidity))
    return (simple + at_support * unit) / (flange * height) / 1e3


GIRDER = (
    ("normal", 30.0, 0.08),
    *[("gumbel", 30.0, 0.2)] * 2,
    ("lognormal", 0.02, 0.5),
    ("normal", 1.0, 0.03),
    ("lognormal", 0.1, 0.3),
    ("normal", 12.0, 0.2),
    ("lognormal", 220.0, 0.06),
)


def girder():
    """The station that governs moves with the inputs, within either span and over the support."""
    model = Composite(girder_stresses, range(7), lambda y, x: x[7] - jnp.abs(y).max())
    return Case(Problem(model, _laws(*GIRDER)), 1.266e-06)


def fan(count=STATIONS, reach=4.5):
    """Members that turn through a quarter circle, and one that is the least of all until far out in another input."""
    angles = np.linspace(0, np.pi / 2, count - 1)

    def members(x):
        turning = jnp.exp(0.15 * (np.cos(angles) * x[0] + np.sin(angles) * x[1] - reach))
        return jnp.insert(turning, count // 3, jnp.exp(0.8 * (x[2] + 0.2 * x[3] - 1.04**0.5 * (reach - 0.2))))

    turning, late = stats.norm.sf(reach) + np.exp(-(reach**2) / 2) / 4, stats.norm.sf(reach - 0.2)
    return Case(Problem(members, standard_normals(4)), turning + late - turning * late, lambda y: 1 - y.max())


PROBLEMS = {
    "column under six loads": column,
    "10-bar truss, as a Composite": truss_as_composite,
    "10-bar truss, by output=": truss_by_output,
    "girder of 2000 stations": girder,
    "fan of 2000 members, one of them late": fan,
}
