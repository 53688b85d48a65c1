"""AK-MCS: Echard, Gayton and Lemaire (2011), and its batch form by Schöbi, Sudret and Marelli (2016)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrare import learning
from jaxrare._core.compilation import compiled
from jaxrare._core.settings import Settings
from jaxrare._core.shapes import Key
from jaxrare.learning._batch import margin_centroids
from jaxrare.methods.loop._preset import AKFamily
from jaxrare.surrogate import Kriging


class AKMCS(AKFamily):
    """Adaptive kriging on a plain Monte Carlo population, for levels down to about 100 / ``samples``.

    Args:
        batch: with 1, run the point of least U, and stop when U > ``stop_sigmas`` over the whole
            population; Echard's rule is ``passes=1``, and ``details["error"]`` counts the points in doubt. With
            more, run centroids of the margin, and stop when the bounds of the answer are within ``tolerance``.
        q_ref: with batches, the output's scale for the bounds of a quantile. By default the sd of the surrogate.

    >>> AKMCS(samples=10**5).loop().population
    FixedPopulation(size=100000)
    """

    surrogate: Any = Kriging()
    samples: int = 10**6
    stop_sigmas: float = 2.0
    batch: int = 1
    q_ref: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_counts("batch")
        self._require_positive("q_ref")

    def _parts(self) -> dict[str, Any]:
        parts = {"initial_design": self._design, "population": learning.FixedPopulation(size=self.samples)}
        if self.batch == 1:
            return parts | {
                "acquisition": learning.U(negligible=None),
                "stop": learning.LeastU(sigmas=self.stop_sigmas),
            }
        return parts | {
            "acquisition": _MarginCentroids(batch=self.batch, sigmas=self.margin_sigmas),
            "stop": learning.BoundsGap(tolerance=self.tolerance, sigmas=self.stop_sigmas, q_ref=self.q_ref),
        }


class _MarginCentroids(Settings, learning.Acquisition):
    """Schöbi's batch: K-means on the margin, weighted by the chance of misclassification."""

    batch: int
    sigmas: float

    @compiled
    def select(self, key: Key, iteration: learning.Iteration) -> Array:
        u_values = jnp.abs(iteration.candidates.scores(iteration.threshold))
        return margin_centroids(key, u_values, iteration.candidates.points, self.batch, self.sigmas)
