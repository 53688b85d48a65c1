"""Engineering problems for judging only. Do not tune a method on them, nor read on if you are tuning one.

They are made as those in engineering.py are: the forms follow the sources named, written from memory, and the
parameters are ours.
"""

import jax.numpy as jnp
import numpy as np

from jaxrare import Problem

from .engineering import _laws, _worst_of
from .systems import Case


def punching_shear():
    """Resistance less load at an inner column of a flat slab, kN: Eurocode 2, 6.4.4."""

    def model(x):
        bias, concrete, depth, steel_area, eccentricity, dead, live = x
        size, perimeter = 1 + jnp.sqrt(200 / depth), 4 * 400 + 4 * jnp.pi * depth
        stress = 0.18 * size * (100 * steel_area / depth * concrete) ** (1 / 3)
        return bias * stress * perimeter * depth / 1e3 - eccentricity * 49 * (dead + live)

    laws = _laws(
        ("lognormal", 1.15, 0.13),
        ("lognormal", 38.0, 0.15),
        ("normal", 250.0, 0.04),
        ("normal", 2.5, 0.02),
        ("uniform", 1.12, 0.04),
        ("normal", 8.5, 0.08),
        ("gumbel", 2.0, 0.35),
    )
    return Case(Problem(model, laws), 0.0, 4.051e-8)


def gravity_wall():
    """The safety factor against sliding of a 5 m wall, under Coulomb's active pressure, a surcharge and water."""

    def model(x):
        friction, wall_share, base_friction, adhesion, soil, concrete, surcharge, water, slope, width, bias = x
        phi, beta = jnp.radians(friction), jnp.radians(slope)
        delta = wall_share * phi
        root = jnp.sqrt(jnp.sin(phi + delta) * jnp.sin(phi - beta) / (jnp.cos(delta) * jnp.cos(beta)))
        active = jnp.cos(phi) ** 2 / (jnp.cos(delta) * (1 + root) ** 2)
        thrust = bias * active * (soil * 5**2 / 2 - 9.81 * water**2 / 2 + 5 * surcharge)
        normal = concrete * 5 * (width + 0.8) / 2 + thrust * jnp.sin(delta) - 9.81 * water * width / 2
        resistance = normal * jnp.tan(jnp.radians(base_friction)) + adhesion * width
        return resistance / (thrust * jnp.cos(delta) + 9.81 * water**2 / 2)

    laws = _laws(
        ("lognormal", 34.0, 0.08),
        ("uniform", 0.6, 0.12),
        ("lognormal", 30.0, 0.08),
        ("lognormal", 8.0, 0.35),
        ("normal", 19.0, 0.05),
        ("normal", 24.0, 0.03),
        ("gumbel", 10.0, 0.3),
        ("weibull", 0.8, 0.4),
        ("uniform", 6.0, 0.3),
        ("normal", 3.4, 0.02),
        ("lognormal", 1.0, 0.1),
    )
    return Case(Problem(model, laws), 1.0, 1.464e-6)


def stiffened_plate():
    """The safety factor of plating between stiffeners in compression: Faulkner's effective width (1975)."""

    def model(x):
        thickness, strength, bias, stress = x
        slenderness = 800 / thickness * jnp.sqrt(strength / 2.06e5)
        return bias * strength * (2 / slenderness - 1 / slenderness**2) / stress

    laws = _laws(("normal", 14.0, 0.04), ("lognormal", 350.0, 0.07), ("normal", 1.0, 0.08), ("weibull", 105.0, 0.22))
    return Case(Problem(model, laws), 1.0, 3.166e-6)


def boiler_tube():
    """Hours to creep rupture of a thinned tube: the parameter of Larson and Miller (1952), at the mean hoop stress."""

    def model(x):
        scatter, steam, overheating, pressure, diameter, wall, loss, weld = x
        stress = pressure * (diameter - wall - loss) / (2 * (wall - loss)) / weld
        decades = jnp.log10(stress / 100)
        return scatter * 10 ** ((19700 - 4200 * decades - 900 * decades**2) / (steam + overheating) - 20)

    laws = _laws(
        ("lognormal", 1.0, 0.5),
        ("normal", 790.0, 0.006),
        ("gumbel", 15.0, 0.35),
        ("normal", 16.0, 0.04),
        ("normal", 45.0, 0.005),
        ("normal", 7.0, 0.04),
        ("lognormal", 0.6, 0.35),
        ("weibull", 0.9, 0.05),
    )
    return Case(Problem(model, laws), 1.5e4, 3.045e-5)


def clock_path():
    """The slack of a path of nine gates at a low supply, ps: the alpha-power law of Sakurai and Newton (1990)."""

    def model(x):
        thresholds, loads, (supply, drive, jitter) = x[:9], x[9:18], x[18:]
        return 530 - jitter - jnp.sum(loads * supply / (drive * (supply - thresholds) ** 1.3))

    laws = _laws(
        *[("normal", 0.35, cov) for cov in (0.09, 0.07, 0.09, 0.05, 0.07, 0.09, 0.05, 0.07, 0.05)],
        *[("lognormal", load, 0.1) for load in (3.0, 4.5, 2.5, 6.0, 4.0, 3.5, 7.0, 3.0, 5.0)],
        ("normal", 0.75, 0.02),
        ("lognormal", 0.27, 0.04),
        ("gumbel", 15.0, 0.3),
    )
    return Case(Problem(model, laws), 0.0, 2.862e-8)


def plastic_frame(members=False):
    """The least load factor, less 1, over eight mechanisms of a frame of two bays: the kinematic theorem (Neal, The
    Plastic Methods of Structural Analysis). Columns are 4 m, bays 8 m, and the hinges at the eaves are in columns."""
    # Rotations at the three columns and the two beams, then the travel of the wind and of each beam's load
    work = np.array(
        [
            (1, 0, 0, 3, 0, 0, 4, 0),
            (0, 0, 1, 0, 3, 0, 0, 4),
            (2, 2, 2, 0, 0, 4, 0, 0),
            (1, 2, 2, 3, 0, 4, 4, 0),
            (2, 1, 3, 1, 2, 4, 0, 4),
            (1, 1, 3, 4, 2, 4, 4, 4),
            (2, 1, 2, 1, 1, 4, 0, 0),
            (1, 1, 0, 2, 1, 0, 4, 0),
        ]
    )

    def margins(x):
        moments, live, (wind, dead, bias) = x[:5], x[5:7], x[7:]
        return bias * (work[:, :5] @ moments) / (work[:, 5:] @ jnp.append(wind, dead + live)) - 1

    laws = _laws(
        *[("lognormal", moment, 0.08) for moment in (170.0, 200.0, 170.0, 280.0, 280.0)],
        *[("gumbel", 35.0, 0.3)] * 2,
        ("gumbel", 60.0, 0.3),
        ("normal", 70.0, 0.08),
        ("lognormal", 1.0, 0.05),
    )
    return _worst_of(margins, laws, 7.421e-7, members)


PROBLEMS = {
    "punching shear": punching_shear,
    "gravity wall": gravity_wall,
    "stiffened plate": stiffened_plate,
    "boiler tube": boiler_tube,
    "clock path": clock_path,
    "plastic frame": plastic_frame,
}
WITH_MEMBERS = ("plastic frame",)
