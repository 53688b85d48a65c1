"""Random inputs, and their map from and to independent standard normals."""

from jaxrare.inputs._distributions import (
    GEV,
    Triangular,
    TruncatedRayleigh,
    gamma,
    gumbel,
    lognormal,
    weibull,
)
from jaxrare.inputs._from_data import Empirical, weibull_tail
from jaxrare.inputs._map import InputMap, input_map

__all__ = [
    "GEV",
    "Empirical",
    "InputMap",
    "Triangular",
    "TruncatedRayleigh",
    "gamma",
    "gumbel",
    "input_map",
    "lognormal",
    "weibull",
    "weibull_tail",
]
