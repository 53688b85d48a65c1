"""Sequential design for a tail probability or quantile: Chen and Welch's Algorithms 1 and 2."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare import estimators, learning
from jaxrare._core.compilation import compiled
from jaxrare._core.numerics import ratio
from jaxrare._core.settings import Settings, require_choice, require_count
from jaxrare._core.shapes import Key
from jaxrare.inputs._blocks import Scalars
from jaxrare.learning import Candidates, Iteration
from jaxrare.learning._batch import best_new_point
from jaxrare.methods.loop._preset import Preset
from jaxrare.problem._task import Task
from jaxrare.sampling import Isotropic, Stratified, latin_hypercube
from jaxrare.surrogate import BayesianKriging

_INITIAL_SIZE = 20  # the paper's
DISCREPANCY_LEVELS = {f"discrepancy_{percent}": percent / 100 for percent in (5, 25, 50, 75, 95, 100)}


class SequentialDesign(Preset):
    """One run at a time on a Bayesian surrogate, until the budget is spent. The defaults are the paper's section 5.

    The paper has no stopping rule. The result is ``converged`` if, at the end, the probabilities under the
    mean -+ 1 sd differ by less than ``tolerance`` times the estimate. The history holds percentiles of the paper's
    diagnostic, -|mean - threshold| / sd, over the Monte Carlo set.

    Args:
        criterion: ``"discrepancy"`` (Eq. 16) or ``"ei"`` (Eq. 13).
        initial: ``"uniform"``, a Latin hypercube over 3 sd either way, or ``"random"``, from the inputs.
            A number is the size of a uniform design, like ``initial_size``.
        samples: the size of the Monte Carlo set.
        candidates: the size of the separate set that runs are chosen from. None for the Monte Carlo set itself.
        stratify: ``"lower"`` or ``"upper"`` to put half of both sets in that tail of every input (Eq. 20).
            ``samples`` must then be a multiple of 2 ** inputs.
        tail_share: the probability of each input's tail stratum.
        ei_sigmas: the half-width of EI's band in sd, the paper's alpha, for which it gives no value.
    """

    surrogate: Any = BayesianKriging()
    max_calls: int = 40
    tolerance: float = 0.25
    passes: int = 1
    run_on: bool = True
    criterion: str = "discrepancy"
    initial: str | int = "uniform"
    samples: int = 100_000
    candidates: int | None = 10_000
    stratify: str | None = None
    tail_share: float = 0.1
    ei_sigmas: float = 1.96

    def __post_init__(self) -> None:
        if not isinstance(self.initial, str):
            if self.initial_size is not None:
                raise ValueError("give the initial design's size as initial or as initial_size, not both")
            object.__setattr__(self, "initial_size", require_count("initial", self.initial, least=3))
            object.__setattr__(self, "initial", "uniform")
        super().__post_init__()
        require_choice("criterion", self.criterion, "discrepancy", "ei")
        require_choice("initial", self.initial, "uniform", "random")
        require_choice("stratify", self.stratify, None, "lower", "upper")
        self._require_counts("samples", "candidates", least=10, most=10**9)
        self._require_positive("ei_sigmas")
        self._require_positive("tail_share", below=1)

    def _check(self, task: Task) -> None:
        super()._check(task)
        if self.stratify and self.samples % 2**task.dimension:
            raise ValueError(
                f"with stratify, samples must be a multiple of the {2**task.dimension} strata, not {self.samples}"
            )

    def _parts(self) -> dict[str, Any]:
        strata: dict[str, Any] = {"tail": self.stratify, "tail_share": self.tail_share}
        size = self._design_size or min(_INITIAL_SIZE, self.max_calls)
        pool = _Set(size=self.candidates, index=1, **strata) if self.candidates else None
        return {
            "initial_design": _Initial(size=size, random=self.initial == "random"),
            "population": _Set(size=self.samples, index=0, **strata),
            "stop": _Discrepancy(tolerance=self.tolerance),
            "acquisition": _Criterion(ei_sigmas=self.ei_sigmas if self.criterion == "ei" else None, pool=pool),
        }


class _Initial(Settings, learning.InitialDesign):
    """From the inputs' distribution, or a Latin hypercube over 3 sd either way."""

    size: int
    random: bool

    @compiled
    def points(self, key: Key, task: Task) -> Array:
        shape, inputs = (self.size, task.dimension), task.inputs
        if self.random:
            return jax.random.normal(key, shape)
        unit = latin_hypercube(key, *shape, tries=1)
        # Even in u is even in a normal input, or in the logarithm of a lognormal one. Others are spread in x.
        in_x = np.zeros(task.dimension, bool)
        for block in inputs._blocks:
            is_even = block.marginals.family in ("Normal", "LogNormal", "Discrete", "icdf")
            in_x[list(block.axes)] = isinstance(block, Scalars) and not is_even
        if not (in_x.any() and inputs._is_independent()):
            return 6 * unit - 3
        low, high = inputs.to_physical(np.outer([-3, 3], np.ones(task.dimension)))
        columns, x = inputs._columns_of_axes()[in_x], inputs.to_physical(6 * unit - 3)
        x = x.at[:, columns].set(low[columns] + unit[:, in_x] * (high - low)[columns])
        return jnp.where(in_x, inputs.to_standard(x), 6 * unit - 3)


class _Set(Settings, learning.Population):
    """The Monte Carlo set (``index`` 0) or the candidate set (1), plain or stratified (Eq. 20)."""

    size: int
    index: int
    tail: str | None
    tail_share: float

    def draw(self, key: Key, iteration: Iteration) -> Candidates:
        dimension = iteration.dimension
        density = Stratified(dimension, self.tail_share, self.tail) if self.tail else Isotropic(dimension)
        return iteration.draw(jax.random.split(iteration.study_key)[self.index], density, self.size)


class _Discrepancy(Settings, learning.StoppingCriterion):
    """The paper's diagnostic, and the share of the probability that lies within 1 sd of the threshold."""

    _traced = ("tolerance",)
    recorded = tuple(DISCREPANCY_LEVELS)

    tolerance: float

    @property
    def aimed_error(self) -> float:
        return self.tolerance

    @compiled
    def check(self, key: Key, iteration: Iteration) -> learning.Check:
        log_weights = iteration.candidates.log_weights
        scores = jnp.abs(iteration.candidates.scores(iteration.threshold))
        error = ratio(estimators.probability(scores < 1, log_weights).estimate, iteration.probability.estimate)
        levels = jnp.array(list(DISCREPANCY_LEVELS.values()))
        percentiles = lax.map(lambda level: estimators.quantile(-scores, jnp.zeros(len(scores)), level), levels)
        return learning.Check(error < self.tolerance, error, dict(zip(DISCREPANCY_LEVELS, percentiles, strict=True)))


class _Criterion(Settings, learning.Acquisition):
    """The least discrepancy |mean - threshold| / sd (Eq. 16), or with ``ei_sigmas`` the highest EI (Eq. 13)."""

    ei_sigmas: float | None
    pool: _Set | None

    @compiled
    def select(self, key: Key, iteration: Iteration) -> Array:
        pool, runs = self.pool.draw(key, iteration) if self.pool else iteration.candidates, iteration.runs
        loss = jnp.abs(pool.scores(iteration.threshold))
        if self.ei_sigmas:
            improvement = learning.contour_improvement(pool.mean, pool.sd, iteration.threshold, self.ei_sigmas)
            loss = jnp.where(pool.works < 0, jnp.inf, -improvement)
        return best_new_point(loss, pool.points, runs.u, runs.size, iteration._min_distance)
