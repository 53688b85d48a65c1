"""Engineering problems on which a surrogate needs many runs. Inputs are given by mean and CoV.

The forms follow the sources named, and the parameters are ours. Each probability is an importance sample with a CoV
of 0.15%, checked by subset simulation.
"""

import jax.numpy as jnp
from jax.scipy.special import erfc

from jaxrare import Problem, inputs

from .systems import Case


def _laws(*rows):
    return [getattr(inputs, family)(mean, cov=cov) for family, mean, cov in rows]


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


PROBLEMS = {"strip footing": strip_footing, "chloride ingress": chloride_ingress, "crack growth": crack_growth}
