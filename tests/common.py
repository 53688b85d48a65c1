"""Problems and settings that the tests share. A kriging method compiles once for each of these shapes."""

from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist

import jaxrare

TESTS = Path(__file__).parent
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


def holds(result, truth, errors=3):
    """Whether the 95% interval, stretched to so many standard errors, holds the truth, and says something.

    A probability's interval must stay within a factor of 3 of the truth, and a quantile's must be bounded.
    """
    estimate, interval = np.asarray(result.estimate), np.asarray(result.interval)
    if result.question == "quantile":
        low, high = estimate + errors / 2 * (interval - estimate)
        return bool(low <= truth <= high and np.isfinite(interval).all())
    low, high = estimate * (interval / estimate) ** (errors / 2)
    return bool(low <= truth <= high and truth / 3 <= interval[0] and interval[1] <= 3 * truth)
