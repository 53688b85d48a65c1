"""An independent value for study.toml, from Shockley's equation and quadrature: no simulator and no surrogate."""

import numpy as np
from scipy import stats

THERMAL_VOLTAGE = 1.380649e-23 * 300.15 / 1.602176634e-19


def log_moments(mean, sd):
    variance = np.log1p((sd / mean) ** 2)
    return np.log(mean) - variance / 2, np.sqrt(variance)


def probability(volts=0.72):
    """The node passes ``volts`` when the diode is too weak to take the current that the resistors leave over."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    u = np.meshgrid(nodes, nodes, nodes)
    upper, lower = (
        np.exp(np.polyval(log_moments(mean, 0.05 * mean)[::-1], z)) for mean, z in ((2200, u[1]), (1000, u[2]))
    )
    spare = np.maximum((5 + 0.15 * u[0] - volts) / upper - volts / lower, 1e-300)
    weak = stats.norm(*log_moments(2e-9, 1e-9)).cdf(np.log(spare / np.expm1(volts / (1.8 * THERMAL_VOLTAGE))))
    return np.einsum("i,j,k,ijk", weights, weights, weights, weak) / weights.sum() ** 3


if __name__ == "__main__":
    print(f"{probability():.4g}")
