"""Criteria and clustering for choosing the next runs."""

from jaxrare.learning._criteria import contour_improvement, misclassification, u_function
from jaxrare.learning._kmeans import weighted_kmeans

__all__ = ["contour_improvement", "misclassification", "u_function", "weighted_kmeans"]
