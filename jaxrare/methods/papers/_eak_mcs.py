"""eAK-MCS: Razaaly and Congedo, INRIA research report 9286, 2019."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from jaxrare import learning
from jaxrare._core.compilation import compiled
from jaxrare._core.control import each
from jaxrare._core.settings import Settings, require_choice
from jaxrare._core.shapes import Key
from jaxrare.learning import Candidates, Iteration
from jaxrare.learning._batch import least_u_and_centroids
from jaxrare.methods.loop._preset import AKFamily, FromMixture
from jaxrare.sampling import Density, Isotropic
from jaxrare.sampling._densities import IsotropicBall

_SAMPLING_ERRORS = {"basic": 0.0, "conservative": 2.0, "fast": -2.0}
"""The paper leaves p_min and p_max undefined. Its Table 1 suggests the estimate -+ 2 standard errors."""

CLUSTER_WEIGHTS = "misclassification", "importance", "inverse-u-squared"


def cluster_weighting(kind: str, density: Density) -> Callable[[Array, Array], Array]:
    """From U and the points, the log of the weights in K-means, for candidates that were drawn from this density."""

    def weigh(u_values: Array, points: Array) -> Array:
        if kind == "inverse-u-squared":
            return -2 * jnp.log(jnp.maximum(u_values, 1e-9))
        return log_ndtr(-u_values) + (density.log_weights(points) if kind == "importance" else 0)

    return weigh


class EAKMCS(AKFamily):
    """Very small probabilities by adaptive kriging and importance sampling. The defaults are the paper's Table 1.

    ``initial_tail=1e-2`` is the paper's unfavourable initial design.

    Args:
        batch: runs in each iteration, K + 1. With 1 it is the single-point rule.
        stop: ``"basic"``, ``"conservative"`` or ``"fast"`` (Eqs. 18 to 20).
        candidates: how many points the next runs are chosen from, N_C. By default 10**6, or ``samples`` if fewer.
        max_radius: no candidate lies farther from the origin of standard space, r_max.
        scale_range, scale_steps, scale_samples: gamma is tuned on this grid, with this many points
            each (by default 10**5, or a tenth of ``samples`` if fewer).
        default_scale: gamma when no point of the grid sees the event, gamma_0.
        density: ``"isotropic"``, or ``"mixture"`` for an estimate from a Gaussian mixture fitted on the
            surrogate, which is far less noisy beyond a few inputs. Runs are chosen as before.
        cluster_weights: of a candidate in K-means. ``"misclassification"`` is Phi(-U), as printed. ``"importance"``
            multiplies that by the candidate's importance weight, which keeps runs near the likely part of the limit
            state and often saves many. ``"inverse-u-squared"`` is AK-MCSi's 1 / U^2, which the paper also tried.

    >>> import jax, jaxrare
    >>> case, method = jaxrare.benchmarks.single_region(), EAKMCS(samples=10**5, cluster_weights="importance")
    >>> print(f"{jaxrare.probability(jax.random.key(0), case.problem, 0.0, method=method).estimate:.0e}")
    3e-05
    """

    _questions: ClassVar[tuple[str, ...]] = ("probability",)

    margin_sigmas: float = 3.0
    batch: int = 8
    stop: str = "fast"
    candidates: int | None = None
    max_radius: float = 9.2623
    scale_range: tuple[float, float] = (1.0, 5.0)
    scale_steps: int = 15
    scale_samples: int | None = None
    default_scale: float = 2.5
    density: str = "isotropic"
    cluster_weights: str = "misclassification"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_counts("batch", "candidates", "scale_steps", "scale_samples")
        self._require_positive("max_radius", "default_scale")
        require_choice("stop", self.stop, *_SAMPLING_ERRORS)
        require_choice("density", self.density, "isotropic", "mixture")
        require_choice("cluster_weights", self.cluster_weights, *CLUSTER_WEIGHTS)
        if len(self.scale_range) != 2 or not 0 < self.scale_range[0] <= self.scale_range[1]:
            raise ValueError(f"scale_range must be (lowest, highest), both positive, not {self.scale_range!r}")

    def _parts(self) -> dict[str, Any]:
        tuned = _TunedIsotropic(
            size=self.samples,
            grid=(*self.scale_range, self.scale_steps),
            grid_size=self.scale_samples or min(10**5, self.samples // 10),
            default_scale=self.default_scale,
            sigmas=self.margin_sigmas,
        )
        size = self.candidates or min(10**6, self.samples)
        errors = _SAMPLING_ERRORS[self.stop]
        return {
            "initial_design": self._design,
            "population": FromMixture(size=self.samples) if self.density == "mixture" else tuned,
            "stop": _Bounds(tolerance=self.tolerance, sigmas=self.stop_sigmas, sampling_errors=errors),
            "acquisition": _FromBall(
                batch=self.batch, size=size, radius=self.max_radius, tuned=tuned, weights=self.cluster_weights
            ),
        }


class _Bounds(learning.BoundsGap):
    recorded = "lower_bound", "upper_bound"


class _TunedIsotropic(Settings, learning.Population):
    """Section 3.3: N(0, gamma^2 I), with the gamma of least CoV for the event, or else for its upper bound."""

    size: int
    grid: tuple[float, float, int]
    grid_size: int
    default_scale: float
    sigmas: float

    def scale(self, key: Key, iteration: Iteration) -> Array:
        def covs(scale: Array) -> Array:
            trial = iteration.draw(key, Isotropic(iteration.dimension, scale), self.grid_size)
            return _covs(trial, iteration.threshold, self.sigmas)

        scales = jnp.linspace(*self.grid)
        return self._least_noisy(scales, *each(covs, scales).T)

    @compiled
    def _least_noisy(self, scales: Array, predicted: Array, plausible: Array) -> Array:
        chosen = jnp.where(jnp.isfinite(predicted).any(), predicted, plausible)
        return jnp.where(jnp.isfinite(chosen).any(), scales[jnp.argmin(chosen)], self.default_scale)

    def draw(self, key: Key, iteration: Iteration) -> Candidates:
        tuning_key, draw_key = jax.random.split(key)
        return iteration.draw(draw_key, Isotropic(iteration.dimension, self.scale(tuning_key, iteration)), self.size)


@compiled
def _covs(trial: Candidates, threshold: Array, sigmas: float) -> Array:
    return jnp.stack([trial.probability(shift, threshold).cov for shift in (0.0, -sigmas)])


class _FromBall(Settings, learning.Acquisition):
    """Algorithm 1 for the candidates. Then section 3.4: the one of least U, and centroids of the margin."""

    batch: int
    size: int
    radius: float
    tuned: _TunedIsotropic
    weights: str

    @compiled
    def select(self, key: Key, iteration: Iteration) -> Array:
        tuning_key, draw_key, cluster_key = jax.random.split(key, 3)
        density = iteration.candidates.density
        scale = density.scale if isinstance(density, Isotropic) else self.tuned.scale(tuning_key, iteration)
        pool = iteration.draw(draw_key, IsotropicBall(iteration.dimension, jnp.asarray(scale), self.radius), self.size)
        u_values = jnp.abs(pool.scores(iteration.threshold))
        weigh = cluster_weighting(self.weights, Isotropic(iteration.dimension, scale))
        return least_u_and_centroids(cluster_key, u_values, pool.points, self.batch, self.tuned.sigmas, weigh)
