"""QeAK-MCS: Razaaly, Crommelin and Congedo, IJNME, doi 10.1002/nme.6300."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare import learning
from jaxrare._core.compilation import compiled
from jaxrare._core.settings import Settings, require_choice
from jaxrare._core.shapes import Key
from jaxrare.learning import Candidates, Iteration
from jaxrare.learning._batch import least_u_and_centroids
from jaxrare.methods.loop._preset import AKFamily, FromMixture
from jaxrare.methods.papers._eak_mcs import CLUSTER_WEIGHTS, cluster_weighting
from jaxrare.sampling import Isotropic, isotropic_scale
from jaxrare.sampling._densities import EvenIsotropic


class QeAKMCS(AKFamily):
    """Extreme quantiles by adaptive kriging and importance sampling. The defaults are the paper's Table 1.

    Args:
        q_ref: the output's scale: the run stops when the quantile's bounds are within ``tolerance``
            times this. If None, the sd of the surrogate is used, and the result says so.
        thresholds: how many thresholds to refine in each iteration, K_q.
        points_per_threshold: K_p.
        threshold_sigmas: the thresholds span the quantiles of the mean -+ this many sd, k.
        spacing: of the thresholds: ``"linear"`` (section 3.2.1), ``"linear-alpha"`` or ``"linear-k"`` (appendix).
        scale: gamma, the sd of the isotropic importance density. By default the rule of Eq. 39.
        density: ``"isotropic"``, or ``"mixture"`` for an estimate from a Gaussian mixture fitted on the
            surrogate, which is far less noisy beyond a few inputs. Runs are chosen as before.
        population: ``"low-discrepancy"``, or ``"random"`` for independent points, as the paper draws them.
            The first has less sampling error, which the interval does not take credit for.
        cluster_weights: ``"misclassification"``, ``"importance"`` or ``"inverse-u-squared"``, as in `EAKMCS`.

    >>> import jax, jaxrare
    >>> case, method = jaxrare.benchmarks.cantilever(), QeAKMCS(samples=20_000, max_calls=60)
    >>> print(f"{jaxrare.quantile(jax.random.key(0), case.problem, 3.937e-6, method=method).estimate:.2g}")
    0.018
    """

    _questions: ClassVar[tuple[str, ...]] = ("quantile",)

    q_ref: float | None = None
    thresholds: int = 3
    points_per_threshold: int = 3
    threshold_sigmas: float = 3.0
    spacing: str = "linear"
    scale: float | None = None
    density: str = "isotropic"
    population: str = "low-discrepancy"
    cluster_weights: str = "misclassification"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_counts("thresholds", "points_per_threshold")
        self._require_positive("q_ref", "threshold_sigmas", "scale")
        require_choice("spacing", self.spacing, "linear", "linear-alpha", "linear-k")
        require_choice("density", self.density, "isotropic", "mixture")
        require_choice("population", self.population, "low-discrepancy", "random")
        require_choice("cluster_weights", self.cluster_weights, *CLUSTER_WEIGHTS)

    def _parts(self) -> dict[str, Any]:
        isotropic = _Isotropic(size=self.samples, scale=self.scale, even=self.population == "low-discrepancy")
        mixture = self.density == "mixture"
        return {
            "initial_design": self._design,
            "population": FromMixture(size=self.samples) if mixture else isotropic,
            "stop": _Bounds(tolerance=self.tolerance, sigmas=self.stop_sigmas, q_ref=self.q_ref),
            "acquisition": _AtThresholds(
                batch=self.thresholds * self.points_per_threshold,
                thresholds=self.thresholds,
                threshold_sigmas=self.threshold_sigmas,
                spacing=self.spacing,
                margin_sigmas=self.margin_sigmas,
                weights=self.cluster_weights,
                pool=isotropic if mixture else None,
            ),
        }


class _Isotropic(Settings, learning.Population):
    """Step 2: one population from N(0, gamma^2 I) for the whole study."""

    size: int
    scale: float | None
    even: bool

    def draw(self, key: Key, iteration: Iteration) -> Candidates:
        kind = EvenIsotropic if self.even else Isotropic
        density = kind(iteration.dimension, self.scale or isotropic_scale(iteration.level))
        return iteration.draw(iteration.study_key, density, self.size)


class _Bounds(learning.BoundsGap):
    recorded = ("q_ref",)

    @property
    def fixed_details(self) -> dict[str, Array]:
        return {"q_ref_estimated": jnp.array(self.q_ref is None)}


class _AtThresholds(Settings, learning.Acquisition):
    """Steps 4 and 5: eAK-MCS's selection, at several thresholds that span the doubt about the quantile."""

    batch: int
    thresholds: int
    threshold_sigmas: float
    spacing: str
    margin_sigmas: float
    weights: str
    pool: _Isotropic | None
    """What runs are chosen from, if not the iteration's candidates."""

    def _levels(self, key: Key, iteration: Iteration) -> Array:
        """The estimate itself takes the place of a middle threshold."""

        def spread(pair: Array) -> Array:
            return jnp.linspace(pair[0], pair[1], count)

        candidates, estimate = iteration.candidates, iteration.threshold
        count, ends = self.thresholds, jnp.array([-self.threshold_sigmas, self.threshold_sigmas])
        if count == 1:
            return estimate[None]
        if self.spacing == "linear":
            levels = spread(lax.map(lambda shift: candidates.quantile(shift, iteration.level), ends))
        else:
            shifts = spread(ends) if self.spacing == "linear-k" else ends
            alphas = lax.map(lambda shift: candidates.probability(-shift, estimate).estimate, shifts)
            alphas = alphas if self.spacing == "linear-k" else spread(alphas)
            levels = lax.map(lambda alpha: candidates.quantile(0.0, alpha), alphas)
        return levels.at[(count - jax.random.bernoulli(key)) // 2].set(estimate)

    @compiled
    def select(self, key: Key, iteration: Iteration) -> Array:
        pool = self.pool.draw(key, iteration) if self.pool else iteration.candidates

        def refine(arguments: tuple[Array, Array]) -> Array:
            key, level = arguments
            u_values, weigh = jnp.abs(pool.scores(level)), cluster_weighting(self.weights, pool.density)
            count = self.batch // self.thresholds
            return least_u_and_centroids(key, u_values, pool.points, count, self.margin_sigmas, weigh)

        points = lax.map(refine, (jax.random.split(key, self.thresholds), self._levels(key, iteration)))
        return points.reshape(-1, iteration.dimension)
