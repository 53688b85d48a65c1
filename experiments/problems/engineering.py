"""Problems from structural, geotechnical and circuit design, for development. Inputs are given by mean and CoV.

The forms follow the sources named, written from memory, and the parameters are ours. Each probability is an importance
sample with a CoV under 0.3%, checked by subset simulation: `python -m experiments.references` repeats both.

An output fails below the threshold. Where it is the worst of several members, ``members=True`` gives them all.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from jaxrare import Problem, any_of, inputs

from .systems import Case, each_below


def _laws(*rows):
    return [getattr(inputs, family)(mean, cov=cov) for family, mean, cov in rows]


def _worst_of(margins, laws, probability, members):
    """The least of the margins, or with ``members`` a series system of them."""
    if members:
        count = len(margins(jnp.array([float(law.mean) for law in laws])))
        return Case(Problem(margins, laws), any_of(*each_below(count)), probability)
    return Case(Problem(lambda x: margins(x).min(), laws), 0.0, probability)


def crack_growth():
    """Cycles until an edge crack is critical: the Paris-Erdogan law, with its rate given at 10 MPa m^0.5."""

    def model(x):
        flaw, rate, exponent, stress_range, geometry, toughness, peak_stress = x
        growth = jnp.log((toughness / (geometry * peak_stress)) ** 2 / jnp.pi / flaw)
        first_rate = rate * (geometry * stress_range * jnp.sqrt(jnp.pi * flaw) / 10) ** exponent
        return flaw / first_rate * jnp.expm1((1 - exponent / 2) * growth) / (1 - exponent / 2)

    laws = _laws(
        ("lognormal", 5e-4, 0.6),
        ("lognormal", 7e-9, 0.45),
        ("normal", 3.0, 0.05),
        ("lognormal", 60.0, 0.15),
        ("normal", 1.12, 0.05),
        ("weibull", 80.0, 0.15),
        ("gumbel", 200.0, 0.12),
    )
    return Case(Problem(model, laws), 2e5, 4.649e-7)


def strip_footing():
    """The safety factor of a 2.5 m strip footing under an inclined, eccentric load, by Eurocode 7, Annex D."""

    def model(x):
        bias, cohesion, friction, unit_weight, depth, dead, live, horizontal = x
        phi, vertical = jnp.radians(friction), dead + live
        tan, width = jnp.tan(phi), 2.5 - 2 * 1.5 * horizontal / vertical
        nq = jnp.exp(jnp.pi * tan) * jnp.tan(jnp.pi / 4 + phi / 2) ** 2
        upright = 1 - horizontal / (vertical + width * cohesion / tan)
        surcharge_term = unit_weight * depth * nq * upright**2
        cohesion_term = cohesion * (nq * upright**2 - 1) / tan
        weight_term = unit_weight * width * (nq - 1) * tan * upright**3
        return bias * width * (cohesion_term + surcharge_term + weight_term) / vertical

    laws = _laws(
        ("lognormal", 1.0, 0.12),
        ("lognormal", 8.0, 0.3),
        ("lognormal", 32.0, 0.08),
        ("normal", 18.5, 0.05),
        ("uniform", 1.2, 0.1),
        ("normal", 450.0, 0.08),
        ("gumbel", 150.0, 0.3),
        ("gumbel", 35.0, 0.35),
    )
    return Case(Problem(model, laws), 1.0, 3.343e-6)


def chloride_ingress():
    """Critical less actual chloride at the bars after 50 years, in % of binder: the erfc model of fib Bulletin 34."""

    def model(x):
        critical, surface, initial, cover, migration, ageing, temperature, activation = x
        diffusion = 31.56 * migration * jnp.exp(activation * (1 / 293 - 1 / temperature)) * (0.0767 / 50) ** ageing
        return critical - initial - (surface - initial) * erfc(cover / (2 * jnp.sqrt(diffusion * 50)))

    laws = _laws(
        ("lognormal", 0.6, 0.25),
        ("lognormal", 3.0, 0.35),
        ("uniform", 0.08, 0.3),
        ("normal", 65.0, 0.11),
        ("lognormal", 4.5, 0.2),
        ("normal", 0.55, 0.12),
        ("normal", 284.0, 0.01),
        ("normal", 4800.0, 0.145),
    )
    return Case(Problem(model, laws), 0.0, 1.386e-4)


def ten_bar_stresses(x):
    """The signed stresses in the classical 10-bar cantilever truss, MPa, from its ten areas and two loads."""
    nodes = 9.144 * np.array([(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)])
    ends = np.array([(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)])
    spans, signs = nodes[ends[:, 1]] - nodes[ends[:, 0]], np.eye(6)[ends[:, 1]] - np.eye(6)[ends[:, 0]]
    lengths = np.linalg.norm(spans, axis=1)
    strain = (signs[:, :4, None] * spans[:, None]).reshape(10, 8) / lengths[:, None] ** 2  # nodes 4 and 5 are fixed
    stiffness = strain.T @ ((x[:10] * lengths)[:, None] * strain)  # the one modulus cancels
    return strain @ jnp.linalg.solve(stiffness, -x[10:12] @ np.eye(8)[[7, 3]])


def ten_bar_truss(members=False):
    """Yield less the largest stress of a bar, MPa."""
    laws = _laws(
        *[("lognormal", 100.0 * area, 0.08) for area in (52, 10, 50, 24, 10, 10, 38, 35, 33, 12)],
        *[("gumbel", 3.5e5, 0.12)] * 2,
        ("lognormal", 300.0, 0.06),
    )
    return _worst_of(lambda x: x[12] - jnp.abs(ten_bar_stresses(x)), laws, 2.862e-6, members)


def concrete_beam():
    """Resisting less acting moment of a reinforced beam over 7 m, kN m: the stress block of Eurocode 2, 3.1.7."""

    def model(x):
        bias, load_bias, steel, concrete, area, width, height, cover, dead, live = x
        force = area * steel
        lever = height - cover - force / (2 * 0.85 * concrete * width)
        return bias * force * lever / 1e6 - load_bias * (dead + live) * 7.0**2 / 8

    laws = _laws(
        ("lognormal", 1.05, 0.07),
        ("lognormal", 1.0, 0.07),
        ("lognormal", 560.0, 0.055),
        ("lognormal", 38.0, 0.15),
        ("normal", 1963.0, 0.02),
        ("normal", 300.0, 0.02),
        ("normal", 600.0, 0.015),
        ("uniform", 50.0, 0.15),
        ("normal", 26.0, 0.1),
        ("gumbel", 12.0, 0.35),
    )
    return Case(Problem(model, laws), 0.0, 2.100e-6)


def steel_column():
    """The utilisation, negated, of a 6 m H column about its weak axis: the Ayrton-Perry curve of Eurocode 3, 6.3.1."""

    def model(x):
        strength, modulus, width, flange, web, imperfection, length_factor, dead, snow = x
        area, inertia = 2 * width * flange + 220 * web, flange * width**3 / 6
        slenderness = jnp.sqrt(area * strength / (jnp.pi**2 * modulus * inertia)) * length_factor * 6000
        phi = (1 + imperfection * (slenderness - 0.2) + slenderness**2) / 2
        return -1e3 * (dead + snow) * (phi + jnp.sqrt(phi**2 - slenderness**2)) / (area * strength)

    laws = _laws(
        ("lognormal", 400.0, 0.06),
        ("normal", 2.1e5, 0.03),
        ("normal", 250.0, 0.01),
        ("normal", 15.0, 0.035),
        ("normal", 9.0, 0.035),
        ("lognormal", 0.3, 0.35),
        ("uniform", 0.9, 0.06),
        ("normal", 520.0, 0.1),
        ("gumbel", 210.0, 0.3),
    )
    return Case(Problem(model, laws), -1.0, 5.300e-8)


def driven_pile():
    """The safety factor of a 0.6 m pile through four clay layers into sand: the alpha method of API RP 2A, and
    Reissner's bearing factor at the tip."""

    def model(x):
        strengths, weights, (friction, shaft_bias, tip_bias, water_table, dead, live) = x[:4], x[4:8], x[8:]
        depths = 2.5 + 5.0 * np.arange(4)
        effective = 5 * jnp.cumsum(weights) - 2.5 * weights - 9.81 * (depths - water_table)
        ratio = strengths / effective
        adhesion = jnp.minimum(0.5 * ratio ** jnp.where(ratio < 1, -0.5, -0.25), 1.0)
        shaft = jnp.pi * 0.6 * 5 * jnp.sum(adhesion * strengths)
        phi = jnp.radians(friction)
        nq = jnp.exp(jnp.pi * jnp.tan(phi)) * jnp.tan(jnp.pi / 4 + phi / 2) ** 2
        tip = jnp.pi * 0.3**2 * nq * (5 * weights.sum() - 9.81 * (20 - water_table))
        return (shaft_bias * shaft + tip_bias * tip) / (dead + live)

    laws = _laws(
        *[("lognormal", strength, 0.3) for strength in (30.0, 45.0, 60.0, 90.0)],
        *[("normal", weight, 0.05) for weight in (17.5, 18.0, 18.5, 19.0)],
        ("lognormal", 34.0, 0.08),
        ("lognormal", 1.0, 0.2),
        ("lognormal", 1.0, 0.3),
        ("uniform", 1.5, 0.35),
        ("normal", 800.0, 0.08),
        ("gumbel", 280.0, 0.3),
    )
    return Case(Problem(model, laws), 1.0, 4.041e-5)


def embankment_settlement():
    """Allowed less final settlement of an embankment on six layers of normally consolidated clay, m: Terzaghi's
    one-dimensional compression, with the load spread at 2 to 1."""

    def model(x):
        compression, voids, weights, (bias, fill_weight, traffic) = x[:6], x[6:12], x[12:18], x[18:]
        depths = 1.0 + 2.0 * np.arange(6)
        effective = 20 + 2 * jnp.cumsum(weights) - weights - 9.81 * depths
        added = (2.5 * fill_weight + traffic) * 20 / (20 + depths)
        return 1.5 - bias * jnp.sum(2 * compression / (1 + voids) * jnp.log10(1 + added / effective))

    laws = _laws(
        *[("lognormal", index, 0.25) for index in (0.5, 0.45, 0.4, 0.35, 0.3, 0.3)],
        *[("lognormal", voids, 0.15) for voids in (1.4, 1.3, 1.2, 1.1, 1.0, 1.0)],
        *[("normal", weight, 0.05) for weight in (16.0, 16.5, 17.0, 17.0, 17.5, 18.0)],
        ("lognormal", 1.0, 0.12),
        ("normal", 20.0, 0.05),
        ("gumbel", 10.0, 0.3),
    )
    return Case(Problem(model, laws), 0.0, 7.107e-7)


def dram_retention():
    """How long a DRAM cell holds its charge, s, against subthreshold leakage and generation in the junction (Sze and
    Ng, Physics of Semiconductor Devices). It spans decades."""

    def model(x):
        capacitance, threshold, ideality, generation, offset, temperature = x
        thermal = 8.617e-5 * temperature
        channel = 2e-7 * (temperature / 300) ** 2 * jnp.exp(-(threshold + 0.2) / (ideality * thermal))
        junction = generation * jnp.exp(0.56 * (1 / 0.02585 - 1 / thermal))
        return (0.55 * capacitance - offset * (capacitance + 8e-14)) / (channel + junction)

    laws = _laws(
        ("weibull", 2.5e-14, 0.05),
        ("normal", 0.65, 0.06),
        ("normal", 1.4, 0.04),
        ("lognormal", 1e-16, 0.9),
        ("normal", 0.035, 0.2),
        ("uniform", 335.0, 0.04),
    )
    return Case(Problem(model, laws), 0.064, 5.515e-8)


def active_filter(members=False):
    """Allowed less the largest error of gain at 12 frequencies, dB, in a fourth-order Chebyshev low-pass of two
    stages (Sallen and Key 1955), whose amplifiers have one pole."""
    s = 2j * np.pi * np.linspace(1e3, 1e4, 12)
    resistors, capacitors, bandwidths = [1e4] * 4, [3.76e-9, 1.891e-9, 9.08e-9, 2.624e-10], [3e6] * 2

    def gain(x):
        (r1, r2), (c1, c2), bandwidth = x[:4].reshape(2, 2, 1), x[4:8].reshape(2, 2).T[..., None], x[8:, None]
        follower = 1 / (1 + s / (2 * np.pi * bandwidth))
        stages = follower / (1 + s * (c2 * (r1 + r2) + r1 * c1 * (1 - follower)) + s**2 * r1 * r2 * c1 * c2)
        return 20 * jnp.log10(jnp.abs(stages)).sum(0)

    def margins(x):
        return 1.25 - jnp.abs(gain(x) - gain(jnp.array(resistors + capacitors + bandwidths)))

    laws = _laws(
        *[("normal", value, 0.005) for value in resistors],
        *[("normal", value, 0.015) for value in capacitors],
        *[("lognormal", value, 0.2) for value in bandwidths],
    )
    return _worst_of(margins, laws, 2.272e-6, members)


PROBLEMS = {
    "strip footing": strip_footing,
    "chloride ingress": chloride_ingress,
    "crack growth": crack_growth,
    "10-bar truss": ten_bar_truss,
    "concrete beam": concrete_beam,
    "steel column": steel_column,
    "driven pile": driven_pile,
    "embankment settlement": embankment_settlement,
    "DRAM retention": dram_retention,
    "active filter": active_filter,
}
WITH_MEMBERS = "10-bar truss", "active filter"
