"""Probabilities and quantiles from weighted samples."""

from jaxrare.estimators._probability import Probability, probability
from jaxrare.estimators._quantile import quantile

__all__ = ["Probability", "probability", "quantile"]
