"""Criteria and clustering for choosing the next runs."""

from jaxrare.learning._criteria import misclassification, u_function
from jaxrare.learning._kmeans import weighted_kmeans

__all__ = ["misclassification", "u_function", "weighted_kmeans"]
