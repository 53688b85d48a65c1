"""Gaussian-process surrogates, and the protocol that all fitted surrogates share."""

from jaxrare.surrogate._bayesian import BayesianKriging, BayesianPosterior
from jaxrare.surrogate._belief import Belief, Prediction, Wrapper
from jaxrare.surrogate._kriging import Kriging
from jaxrare.surrogate._posterior import Posterior
from jaxrare.surrogate._surrogate import Surrogate
from jaxrare.surrogate._wrappers import Calibrated

__all__ = [
    "BayesianKriging",
    "BayesianPosterior",
    "Belief",
    "Calibrated",
    "Kriging",
    "Posterior",
    "Prediction",
    "Surrogate",
    "Wrapper",
]
