"""Problems for tuning the default method. Their references use NumPy and SciPy alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import integrate, stats
from scipy.special import log_ndtr, ndtr

from jaxrare import Conditional, Problem
from jaxrare.inputs import Triangular


class Case(NamedTuple):
    """A problem, a threshold, and the true probability of an output beyond any level near the threshold."""

    problem: Problem
    threshold: float
    tail_probability: Callable[[float], float]


def normals(means, sds):
    return [dist.Normal(float(mean), float(sd)) for mean, sd in zip(means, sds, strict=True)]


def standard_normals(count):
    return normals(np.zeros(count), np.ones(count))


def unit(*components):
    return np.array(components) / np.linalg.norm(components)


def integral(function, low, high):
    """The integral of a vectorised function that is continuous between the bounds."""
    points = np.linspace(low, high, 20_001)
    return float(integrate.simpson(function(points), x=points))


def normal_expectation(function, low=-12.0, high=12.0):
    """The integral of a function times the standard normal density."""
    return integral(lambda u: function(u) * stats.norm.pdf(u), low, high)


def gauss_legendre(distribution, count):
    """Nodes and probability weights for a SciPy distribution of bounded support."""
    low, high = distribution.support()
    nodes, weights = np.polynomial.legendre.leggauss(count)
    nodes = low + (high - low) * (nodes + 1) / 2
    return nodes, weights * (high - low) / 2 * distribution.pdf(nodes)


def series_truss():
    """Five members in series, about equally likely to fail; quadrature over the load they share."""
    shares = np.array([1.0, 0.8, 0.6, 1.2, 0.4])
    strength_means = np.array([210.0, 210.0, 125.0, 235.0, 135.0])
    strength_sds = np.array([15.0, 25.0, 8.0, 10.0, 20.0])
    load_mean, load_sd = 100.0, 20.0

    def model(x):
        load, strengths = x[0], x[1:]
        return jnp.min(strengths - shares * load)

    def tail_probability(t):
        def any_member_fails(u):
            forces = np.outer(load_mean + load_sd * u, shares)
            return -np.expm1(log_ndtr((strength_means - forces - t) / strength_sds).sum(axis=1))

        return normal_expectation(any_member_fails)

    inputs = normals([load_mean, *strength_means], [load_sd, *strength_sds])
    return Case(Problem(model, inputs), 0.0, tail_probability)


def parallel_wedge():
    """A parallel system whose mass lies in the sharp corner of two branches; quadrature over one input."""

    def model(x):
        return jnp.maximum(3 - x[0] + 0.05 * x[1] ** 2, 5.4 + 0.5 * x[0] - 2 * x[1])

    def tail_probability(t):
        def both_fail(second):
            low, high = 3 + 0.05 * second**2 - t, 2 * (t - 5.4 + 2 * second)
            return np.maximum(ndtr(-low) - ndtr(-high), 0)

        return normal_expectation(both_fail)

    return Case(Problem(model, standard_normals(2)), 0.0, tail_probability)


def axis_kink():
    """A steep branch along an axis, inactive near the origin, holds 80% of the probability; closed form."""

    def model(x):
        return jnp.minimum(4.4 - x[0], 8 * (4.1 + x[1]))

    def tail_probability(t):
        gentle, steep = ndtr(t - 4.4), ndtr(t / 8 - 4.1)
        return float(gentle + steep - gentle * steep)

    return Case(Problem(model, standard_normals(2)), 0.0, tail_probability)


def oblique_kink():
    """A steep oblique branch hides behind a curved gentle one; quadrature along orthogonal directions."""
    gentle_direction = unit(1, 1, 1, 1, 1, 1)
    curved_direction = unit(1, 1, -2, 1, 1, -2)
    steep_direction = unit(2, -1, 1, -2, 1, -1)

    def model(x):
        gentle = x @ gentle_direction - 0.08 * (x @ curved_direction) ** 2
        return jnp.maximum(gentle, 5 + 6 * (x @ steep_direction - 4.95))

    def tail_probability(t):
        gentle = normal_expectation(lambda u: ndtr(-t - 0.08 * u**2))
        steep = ndtr(-4.95 - (t - 5) / 6)
        return float(gentle + steep - gentle * steep)

    return Case(Problem(model, standard_normals(6), tail="upper"), 5.0, tail_probability)


def axis_plateau():
    """Uphill from the origin lie a flat shelf and then a cliff; quadrature over two disjoint regions."""

    def model(x):
        slope, shelf, cliff = 3.6 - x[0] + 0.1 * x[1] ** 2, 4.0, 5 * (3.5 + x[0])
        return jnp.minimum(jnp.minimum(slope, shelf), cliff)

    def tail_probability(t):
        return normal_expectation(lambda u: ndtr(t - 3.6 - 0.1 * u**2) + ndtr(t / 5 - 3.5))

    return Case(Problem(model, standard_normals(2)), 0.0, tail_probability)


def oblique_plateau():
    """A saturated branch stays flat almost up to an oblique second region; quadrature over that branch."""
    slope_direction, sideways = unit(3, 2, 1, 1, 2, 1), unit(1, -2, 2, -2, 1, -1)
    cosine, sine = -0.6, 0.8
    cliff_direction = cosine * slope_direction + sine * sideways

    def model(x):
        return jnp.minimum(6 - x @ slope_direction, 6.5 * jnp.tanh(5.9 - x @ cliff_direction))

    def tail_probability(t):
        edge = 5.9 - np.arctanh(t / 6.5)
        slope_alone = normal_expectation(lambda u: ndtr((t - 6 + cosine * u) / sine), high=edge)
        return float(ndtr(-edge) + slope_alone)

    return Case(Problem(model, standard_normals(6)), 0.0, tail_probability)


def buckling_brace():
    """The margin jumps across the threshold where a brace buckles; quadrature on each side of the jump."""
    gravity, wind = stats.norm(200.0, 20.0), stats.norm(50.0, 15.0)
    buckling_wind, braced_capacity, buckled_capacity = 95.0, 300.0, 255.0

    def model(x):
        return jnp.where(x[1] < buckling_wind, braced_capacity, buckled_capacity) - x[0] - 0.4 * x[1]

    def tail_probability(t):
        def part(capacity, low, high):
            return integral(lambda w: wind.pdf(w) * gravity.sf(capacity - 0.4 * w - t), low, high)

        return part(braced_capacity, -100, buckling_wind) + part(buckled_capacity, buckling_wind, 200)

    inputs = normals([gravity.mean(), wind.mean()], [gravity.std(), wind.std()])
    return Case(Problem(model, inputs), 0.0, tail_probability)


def ripples():
    """The limit state oscillates, and several of its lobes matter; quadrature along the waves."""

    def model(x):
        return x[1] + 0.3 * x[0] + 0.9 * jnp.sin(4 * x[0])

    def tail_probability(t):
        return normal_expectation(lambda u: ndtr(0.3 * u + 0.9 * np.sin(4 * u) - t))

    return Case(Problem(model, standard_normals(2), tail="upper"), 2.5, tail_probability)


def fatigue_damage():
    """Two damage terms of correlated lognormals span ten decades; quadrature over their log ratio."""
    log_means, log_sds = np.log([10.0, 50.0, 1.0]), np.array([0.4, 0.2, 0.5])
    pearson = np.array([[1.0, 0.5, -0.2], [0.5, 1.0, 0.0], [-0.2, 0.0, 1.0]])

    def model(x):
        wave_stress, vibration_stress, endurance = x
        return ((wave_stress / 240) ** 4 + (vibration_stress / 220) ** 9) / endurance

    def tail_probability(t):
        variations = np.sqrt(np.expm1(log_sds**2))
        log_covariance = np.log1p(pearson * np.outer(variations, variations))
        wave_powers, ratio_powers = np.array([4, 0, -1]), np.array([-4, 9, 0])
        centred_means = log_means - np.log([240, 220, 1])
        ratio_sd = np.sqrt(ratio_powers @ log_covariance @ ratio_powers)
        wave_slope = wave_powers @ log_covariance @ ratio_powers / ratio_sd
        wave_sd = np.sqrt(wave_powers @ log_covariance @ wave_powers - wave_slope**2)

        def exceeds(u):
            log_ratio = ratio_powers @ centred_means + ratio_sd * u
            log_wave_damage = wave_powers @ centred_means + wave_slope * u
            return ndtr((log_wave_damage + np.logaddexp(0, log_ratio) - np.log(t)) / wave_sd)

        return normal_expectation(exceeds)

    inputs = [dist.LogNormal(mean, sd) for mean, sd in zip(log_means, log_sds, strict=True)]
    return Case(Problem(model, inputs, tail="upper", correlation=pearson), 1.0, tail_probability)


def turbine_power():
    """Three bounded inputs put the threshold close to the largest output; quadrature over flow and head."""
    flows, flow_weights = gauss_legendre(stats.triang(1 / 3, 8, 6), 300)
    heads, head_weights = gauss_legendre(stats.uniform(40, 10), 150)

    def model(x):
        return 9.81e-3 * x["efficiency"] * x["flow"] * x["head"]

    def tail_probability(t):
        least_efficiency = t / (9.81e-3 * np.outer(flows, heads))
        return float(flow_weights @ stats.beta.sf(least_efficiency, 12, 3) @ head_weights)

    inputs = {
        "efficiency": dist.Beta(12.0, 3.0),
        "flow": Triangular(8.0, 10.0, 14.0),
        "head": dist.Uniform(40.0, 50.0),
    }
    return Case(Problem(model, inputs, tail="upper"), 6.5, tail_probability)


def wave_resonance():
    """A resonance in a period that is conditional on the wave height; quadrature over the height."""
    natural_period, bandwidth = 8.0, 0.15

    def log_period_mean(height):
        return 0.1 + 1.489 * height**0.19

    def log_period_sd(height):
        return 0.04 + 0.175 * 0.8**height

    def model(x):
        detuning = jnp.log(x["period"] / natural_period) / bandwidth
        return x["height"] / jnp.sqrt(1 + detuning**2)

    def tail_probability(t):
        def resonant_density(height):
            half_width = bandwidth * np.sqrt((height / t) ** 2 - 1)
            offset, sd = np.log(natural_period) - log_period_mean(height), log_period_sd(height)
            in_band = ndtr((offset + half_width) / sd) - ndtr((offset - half_width) / sd)
            return in_band * stats.weibull_min.pdf(height, 1.5, scale=2.8)

        return integral(resonant_density, t, 40)

    inputs = {
        "height": dist.Weibull(2.8, 1.5),
        "period": Conditional(lambda x: dist.LogNormal(log_period_mean(x["height"]), log_period_sd(x["height"]))),
    }
    return Case(Problem(model, inputs, tail="upper"), 8.5, tail_probability)


def paraboloid():
    """An oblique limit state that bends towards the origin in nine directions; chi-square quadrature."""
    axis = unit(5, -4, 3, 3, -2, 2, 1, -1, 1, 1)

    def model(x):
        along = x @ axis
        return 5.8 - along - 0.04 * (x @ x - along**2)

    def tail_probability(t):
        return integral(lambda square: stats.chi2.pdf(square, 9) * ndtr(t - 5.8 + 0.04 * square), 0, 250)

    return Case(Problem(model, standard_normals(10)), 0.0, tail_probability)


def total_claims():
    """Twenty skewed inputs that all matter; quadrature over two sums of Gamma variables of equal scale."""
    large_shapes, small_shapes = np.linspace(2, 4, 5), np.linspace(1.5, 5, 15)
    large_scale, small_scale = 1.6, 1.0

    def model(x):
        return jnp.sum(x)

    def tail_probability(t):
        large = stats.gamma(large_shapes.sum(), scale=large_scale)
        small = stats.gamma(small_shapes.sum(), scale=small_scale)
        return integral(lambda total: large.pdf(total) * small.sf(t - total), 0, 250)

    inputs = [dist.Gamma(shape, 1 / large_scale) for shape in large_shapes]
    inputs += [dist.Gamma(shape, 1 / small_scale) for shape in small_shapes]
    return Case(Problem(model, inputs, tail="upper"), 112.0, tail_probability)


def project_median():
    """The median of a skewed duration, with a kink through the bulk; quadrature over the last task."""

    def model(x):
        return jnp.maximum(x["permits"], x["design"]) + x["building"]

    def tail_probability(t):
        def on_time_density(building):
            rest = t - building
            both_done = stats.gumbel_r.cdf(rest, 10, 3) * stats.weibull_min.cdf(rest, 1.8, scale=13)
            return both_done * stats.expon.pdf(building, scale=5)

        return integral(on_time_density, 0, t)

    inputs = {
        "permits": dist.Gumbel(10.0, 3.0),
        "design": dist.Weibull(13.0, 1.8),
        "building": dist.Exponential(0.2),
    }
    return Case(Problem(model, inputs), 18.4313, tail_probability)


def coupled_modes():
    """A steep product term hides two hyperbolic regions behind a kink; quadrature in rotated axes."""

    def model(x):
        return jnp.maximum((x[0] - x[1]) / 2**0.5, 2 * x[0] * x[1] - 15)

    def tail_probability(t):
        coupling_alone = normal_expectation(lambda gap: 2 * ndtr(-np.sqrt(t + 15 + gap**2)), high=t)
        return float(ndtr(-t) + coupling_alone)

    return Case(Problem(model, standard_normals(2), tail="upper"), 4.3, tail_probability)


def keel_clearance():
    """A round shoal, disjoint from a sloping bank, rises beyond a flat dredged bed; noncentral chi-square."""
    drift_sd, bank_distance, bank_slope, dredged_clearance = 10.0, 47.0, 0.05, 2.8
    bank_direction = unit(-2, 5)
    shoal_centre, shoal_radius, shoal_height = np.array([-34.0, -55.0]), 20.0, 4.0

    def model(x):
        position = drift_sd * x
        bank = bank_slope * (bank_distance - position @ bank_direction)
        shoal = shoal_height * (jnp.sum((position - shoal_centre) ** 2) / shoal_radius**2 - 1)
        return jnp.minimum(jnp.minimum(bank, shoal), dredged_clearance)

    def tail_probability(t):
        on_bank = ndtr((t / bank_slope - bank_distance) / drift_sd)
        squared_reach = shoal_radius**2 * (1 + t / shoal_height)
        on_shoal = stats.ncx2.cdf(squared_reach / drift_sd**2, 2, shoal_centre @ shoal_centre / drift_sd**2)
        return float(on_bank + on_shoal)

    return Case(Problem(model, standard_normals(2)), 0.0, tail_probability)


PROBLEMS = {
    "series truss": series_truss,
    "parallel wedge": parallel_wedge,
    "axis kink": axis_kink,
    "oblique kink": oblique_kink,
    "axis plateau": axis_plateau,
    "oblique plateau": oblique_plateau,
    "buckling brace": buckling_brace,
    "ripples": ripples,
    "fatigue damage": fatigue_damage,
    "turbine power": turbine_power,
    "wave resonance": wave_resonance,
    "paraboloid": paraboloid,
    "total claims": total_claims,
    "project median": project_median,
    "coupled modes": coupled_modes,
    "keel clearance": keel_clearance,
}
