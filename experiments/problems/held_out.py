"""Problems that judge the default method once it is tuned. Do not read or run them while tuning."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import linalg, stats
from scipy.special import ndtr

from jaxrare import Conditional, Problem
from jaxrare.inputs import Triangular

from .tuning import Case, gauss_legendre, integral, normal_expectation, normals, standard_normals, unit


def two_of_three_tendons():
    """Any two of three tendons must fail, which makes three far corners; quadrature over each area."""
    strength_means, strength_sds = np.array([1.8, 1.6, 2.0]), np.array([0.12, 0.13, 0.11])
    area_means, area_sds = np.array([100.0, 120.0, 90.0]), np.array([5.0, 4.0, 6.0])

    def model(x):
        strengths, areas = x[:3], x[3:]
        return jnp.median(strengths * areas)

    def tail_probability(t):
        def fails(i):
            return normal_expectation(
                lambda u: ndtr((t / (area_means[i] + area_sds[i] * u) - strength_means[i]) / strength_sds[i])
            )

        first, second, third = map(fails, range(3))
        return first * second + first * third + second * third - 2 * first * second * third

    inputs = normals([*strength_means, *area_means], [*strength_sds, *area_sds])
    return Case(Problem(model, inputs), 114.0, tail_probability)


def contact_force():
    """The force is zero until one of two gaps closes, the second far along an axis; quadrature on it."""
    load_direction = unit(3, -2, 2, 1, -1)
    first_gap, second_gap, stiffness = 0.3, 3.6, 2.0

    def model(x):
        first = jnp.maximum(x[:5] @ load_direction - first_gap, 0)
        return first + stiffness * jnp.maximum(-x[5] - second_gap, 0) ** 2

    def tail_probability(t):
        def first_adds_enough(u):
            return ndtr(stiffness * np.maximum(u - second_gap, 0) ** 2 - first_gap - t)

        second_suffices = second_gap + np.sqrt(t / stiffness)
        return float(ndtr(-second_suffices) + normal_expectation(first_adds_enough, high=second_suffices))

    return Case(Problem(model, standard_normals(6), tail="upper"), 5.0, tail_probability)


def choked_bridge():
    """Conditional debris makes the river jump along a curved front; quadrature over the discharge."""
    crest, choking_load, surge = 6.3, 900.0, 1.0

    def clear_freeboard(discharge):
        return crest - 0.08 * discharge**0.6

    def log_debris_mean(discharge):
        return discharge / 2000 - 1.6

    def model(x):
        choked = x["debris"] * x["discharge"] > choking_load
        return clear_freeboard(x["discharge"]) - x["debris"] - jnp.where(choked, surge, 0)

    def tail_probability(t):
        def flood_density(discharge):
            room = clear_freeboard(discharge) - t
            least_debris = np.clip(choking_load / discharge, room - surge, room)
            floods = stats.lognorm.sf(least_debris, 0.5, scale=np.exp(log_debris_mean(discharge)))
            return floods * stats.gumbel_r.pdf(discharge, 400, 80)

        return integral(flood_density, 1, 4000)

    inputs = {
        "discharge": dist.Gumbel(400.0, 80.0),
        "debris": Conditional(lambda x: dist.LogNormal(log_debris_mean(x["discharge"]), 0.5)),
    }
    return Case(Problem(model, inputs), 0.0, tail_probability)


def radio_fading():
    """An echo makes the signal oscillate over a bounded range; quadrature over distance and reflection."""
    distances, distance_weights = gauss_legendre(stats.triang(0.4, 1, 1), 400)
    reflections, reflection_weights = gauss_legendre(stats.uniform(0.3, 0.4), 40)

    def model(x):
        interference = 1 + x["reflection"] ** 2 + 2 * x["reflection"] * jnp.cos(22 * x["distance"])
        return x["power"] * interference / x["distance"] ** 2

    def tail_probability(t):
        distance = distances[:, None]
        gain = np.abs(1 + reflections * np.exp(22j * distance)) ** 2 / distance**2
        return float(distance_weights @ ndtr(np.log(t / gain) / 0.3) @ reflection_weights)

    inputs = {
        "distance": Triangular(1.0, 1.4, 2.0),
        "reflection": dist.Uniform(0.3, 0.7),
        "power": dist.LogNormal(0.0, 0.3),
    }
    return Case(Problem(model, inputs), 0.3, tail_probability)


def insulation_life():
    """An Arrhenius life over many decades, from nine correlated temperatures; quadrature over their mean."""
    zones = np.arange(9)
    means, sds = 380.0 + 5 * zones, 30.0 - zones
    weights = (1 + zones) / (1 + zones).sum()
    zone_correlation = 0.7 ** np.abs(zones[:, None] - zones)
    boltzmann, prefactor, log_energy_sd = 8.617e-5, 1e-5, 0.06

    def model(x):
        energy, temperature = x[0], x[1:] @ weights
        return prefactor * jnp.exp(energy / (boltzmann * temperature))

    def tail_probability(t):
        mean, sd = weights @ means, np.sqrt((weights * sds) @ zone_correlation @ (weights * sds))

        def energy_is_too_low(u):
            return ndtr(np.log(boltzmann * (mean + sd * u) * np.log(t / prefactor)) / log_energy_sd)

        return normal_expectation(energy_is_too_low)

    inputs = [dist.LogNormal(0.0, log_energy_sd), *normals(means, sds)]
    problem = Problem(model, inputs, correlation=linalg.block_diag(1.0, zone_correlation))
    return Case(problem, 1000.0, tail_probability)


def layered_liner():
    """The harmonic mean of twenty lognormal permeabilities; numerical convolution of the resistances."""
    log_means, log_sds = 0.6 * np.cos(np.arange(20.0)), np.linspace(0.3, 0.8, 20)

    def model(x):
        return 1 / jnp.mean(1 / x)

    def tail_probability(t):
        resistances, step = np.linspace(0, len(log_sds) / t, 1501, retstep=True)
        medians = np.exp(-log_means)
        total_cdf = stats.lognorm.cdf(resistances, log_sds[0], scale=medians[0])
        for median, log_sd in zip(medians[1:], log_sds[1:], strict=True):
            masses = step * stats.lognorm.pdf(resistances, log_sd, scale=median)
            total_cdf = np.convolve(total_cdf, masses)[: len(resistances)]
        return float(total_cdf[-1])

    inputs = [dist.LogNormal(mean, sd) for mean, sd in zip(log_means, log_sds, strict=True)]
    return Case(Problem(model, inputs, tail="upper"), 1.45, tail_probability)


def vibration_absorber():
    """A machine resonates when its absorber is too soft or too stiff; quadrature over the absorber's spring."""
    mass_ratio, machine_damping, absorber_damping = 0.02, 0.02, 0.1
    machine_median, machine_log_sd = 1.02, 0.04
    absorber_median, absorber_log_sd = 0.98, 0.05

    def model(x):
        machine_spring = machine_median * jnp.exp(machine_log_sd * x[0])
        absorber_spring = absorber_median * jnp.exp(absorber_log_sd * x[1])
        detuning = absorber_spring - 1
        coupling = mass_ratio / (detuning**2 + absorber_damping**2)
        elastic = machine_spring - 1 - mass_ratio - coupling * detuning
        return 1 / jnp.hypot(elastic, machine_damping + coupling * absorber_damping)

    def tail_probability(t):
        machine_spring = stats.lognorm(machine_log_sd, scale=machine_median)

        def resonates(u):
            link = absorber_median * np.exp(absorber_log_sd * u) + 1j * absorber_damping
            impedance = 1j * machine_damping - 1 - mass_ratio * link / (link - 1)
            half_width = np.sqrt(np.maximum(t**-2.0 - impedance.imag**2, 0))
            return machine_spring.cdf(half_width - impedance.real) - machine_spring.cdf(-half_width - impedance.real)

        return normal_expectation(resonates)

    return Case(Problem(model, standard_normals(2), tail="upper"), 17.0, tail_probability)


def timing_slack():
    """A circuit misses hold time when fast, or setup time, behind a kink, when slow; quadrature over two voltages."""
    period, hold_time, long_path, short_path, skew_sd = 760.0, 10.0, 40, 5, 6.0
    supply_mean, switching_mean, voltage_sd = 0.8, 0.35, 0.025

    def model(x):
        supply, switching, skew = x
        delay = 4.4 * supply / jnp.maximum(supply - switching, 0.01) ** 1.3
        return jnp.minimum(short_path * delay - hold_time - skew, period - long_path * delay + skew)

    def tail_probability(t):
        overdrive_sd = np.sqrt(2) * voltage_sd
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)

        def misses_either(u):
            change = overdrive_sd * u[:, None]
            supply = supply_mean + (change + overdrive_sd * nodes) / 2
            delay = 4.4 * supply / np.maximum(supply_mean - switching_mean + change, 0.01) ** 1.3
            hold = ndtr((t + hold_time - short_path * delay) / skew_sd)
            setup = ndtr((t + long_path * delay - period) / skew_sd)
            return np.minimum(hold + setup, 1) @ weights / weights.sum()

        return normal_expectation(misses_either)

    inputs = normals([supply_mean, switching_mean, 0.0], [voltage_sd, voltage_sd, skew_sd])
    return Case(Problem(model, inputs), 0.0, tail_probability)


def relief_valve():
    """A vessel bursts if weak, or if the inflow runs off its valve's pressure plateau; quadrature over the flow."""
    set_pressure, valve_size, burst_median, burst_log_sd = 10.0, 4.4, 15.0, 0.08
    coefficients, coefficient_weights = gauss_legendre(stats.beta(60, 20), 100)

    def model(x):
        fully_open_pressure = (x["inflow"] / (valve_size * x["coefficient"])) ** 2
        return jnp.maximum(fully_open_pressure, set_pressure) / x["burst_pressure"]

    def tail_probability(t):
        def burst_density(inflow):
            pressure = np.maximum((inflow[:, None] / (valve_size * coefficients)) ** 2, set_pressure)
            bursts = ndtr(np.log(pressure / (t * burst_median)) / burst_log_sd) @ coefficient_weights
            return bursts * stats.gumbel_r.pdf(inflow, 4, 0.5)

        return integral(burst_density, 0, 30)

    inputs = {
        "inflow": dist.Gumbel(4.0, 0.5),
        "coefficient": dist.Beta(60.0, 20.0),
        "burst_pressure": dist.LogNormal(np.log(burst_median), burst_log_sd),
    }
    return Case(Problem(model, inputs, tail="upper"), 1.0, tail_probability)


def pump_suction():
    """A pump cavitates at high flow or, behind a kink, by recirculation at low flow; quadrature over three inputs."""
    atmospheric_head, flow_log_sd, lift_mean, lift_sd, recirculation_flow = 10.3, 0.12, 1.0, 0.4, 0.68
    temperatures, temperature_weights = gauss_legendre(stats.beta(2, 4, loc=20, scale=50), 24)
    frictions, friction_weights = gauss_legendre(stats.uniform(0.5, 0.5), 12)

    def model(x):
        temperature = 20 + 50 * x["warmth"]
        vapour_head = 0.0623 * jnp.exp(17.27 * temperature / (temperature + 237.3))
        available = atmospheric_head - vapour_head - x["lift"] - x["friction"] * x["flow"] ** 2
        return available - jnp.maximum(2 + 1.2 * x["flow"] ** 2, 3 + 60 * (recirculation_flow - x["flow"]))

    def tail_probability(t):
        vapour_heads = 0.0623 * np.exp(17.27 * temperatures / (temperatures + 237.3))

        def cavitates(u):
            flow = np.exp(flow_log_sd * u)[:, None, None]
            required = np.maximum(2 + 1.2 * flow**2, 3 + 60 * (recirculation_flow - flow))
            highest_lift = atmospheric_head - vapour_heads[:, None] - frictions * flow**2 - required - t
            return ndtr((lift_mean - highest_lift) / lift_sd) @ friction_weights @ temperature_weights

        return normal_expectation(cavitates)

    inputs = {
        "flow": dist.LogNormal(0.0, flow_log_sd),
        "warmth": dist.Beta(2.0, 4.0),
        "friction": dist.Uniform(0.5, 1.0),
        "lift": dist.Normal(lift_mean, lift_sd),
    }
    return Case(Problem(model, inputs), 0.0, tail_probability)


PROBLEMS = {
    "two of three tendons": two_of_three_tendons,
    "contact force": contact_force,
    "choked bridge": choked_bridge,
    "radio fading": radio_fading,
    "insulation life": insulation_life,
    "layered liner": layered_liner,
    "vibration absorber": vibration_absorber,
    "timing slack": timing_slack,
    "relief valve": relief_valve,
    "pump suction": pump_suction,
}
