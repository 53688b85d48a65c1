"""Gaussian-process surrogates."""

from jaxrare.surrogate._emulator import Surrogate
from jaxrare.surrogate._kriging import Kriging
from jaxrare.surrogate._posterior import Posterior

__all__ = ["Kriging", "Posterior", "Surrogate"]
