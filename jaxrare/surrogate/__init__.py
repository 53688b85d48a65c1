"""Gaussian-process surrogates."""

from jaxrare.surrogate._bayesian import BayesianKriging, BayesianPosterior
from jaxrare.surrogate._emulator import Surrogate
from jaxrare.surrogate._kriging import Kriging
from jaxrare.surrogate._posterior import Posterior

__all__ = ["BayesianKriging", "BayesianPosterior", "Kriging", "Posterior", "Surrogate"]
