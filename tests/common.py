"""Problems and settings that the tests share. A kriging method compiles once for each of these shapes."""

import jax
import numpyro.distributions as dist

import jaxrare

KEY = jax.random.key(0)
DEFAULT = jaxrare.ActiveKriging(max_calls=80)
QEAK = jaxrare.QeAKMCS(samples=20_000, max_calls=40)


def normals(count=2):
    return [dist.Normal(0.0, 1.0)] * count


def standard(model, count=2, **options):
    return jaxrare.Problem(model, normals(count), **options)


def plane(x):
    """A standard normal output."""
    return 0.6 * x[0] + 0.8 * x[1]


def holds(result, truth, slack=2.0):
    """Whether the 95% interval, stretched to 4 standard errors, holds the truth."""
    low, high = result.estimate + slack * (result.interval - result.estimate)
    return bool(low <= truth <= high)
