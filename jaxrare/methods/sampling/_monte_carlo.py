"""Monte Carlo, and the one batch of weighted runs that importance sampling shares with it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare._core.numerics import as_int
from jaxrare._core.shapes import Key, Values
from jaxrare.methods._base import Method, Outcome
from jaxrare.methods.sampling._long_monte_carlo import LongMonteCarlo
from jaxrare.methods.sampling._sample import WeightedRuns
from jaxrare.problem._runs import Batch, Runs
from jaxrare.problem._status import Status
from jaxrare.problem._task import Task
from jaxrare.sampling import Isotropic
from jaxrare.sampling._densities import Density

# These bound the memory. They count floats, of which a run takes two more than it has inputs.
_KEPT_WHOLE, _FIRST_BLOCK, _CHUNK = 2**27, 2**22, 2**17


class Draw(NamedTuple):
    batch: Batch
    status: Array
    log_weights: Array
    y: Array

    @classmethod
    def of(cls, u: Array, log_weights: Array) -> "Draw":
        return cls(Batch(u), as_int(Status.RUNNING), log_weights, jnp.zeros(len(u)) + jnp.nan)

    def weighted(self) -> WeightedRuns:
        return WeightedRuns.independent(self.batch.u, self.y, self.log_weights)


class OneDraw(Method):
    """One batch of independent, weighted runs."""

    _weighs_its_runs = True

    samples: int = 100_000

    def __post_init__(self) -> None:
        self._require_counts("samples", least=2, most=10**9)

    def _density(self, key: Key, task: Task, runs: Runs, earlier: tuple[Any, ...]) -> Density:
        raise NotImplementedError

    def _most_calls(self, task: Task) -> int:
        return self.samples

    def init(self, key: Key, task: Task, runs: Runs, *earlier: Any) -> Draw:
        density_key, draw_key = jax.random.split(key)
        return Draw.of(*self._density(density_key, task, runs, earlier).sample(draw_key, self.samples))

    def tell(self, task: Task, state: Draw, runs: Runs, y: Values, *derivatives: Array) -> Draw:
        return state._replace(status=as_int(Status.CONVERGED), y=y)

    def finish(self, task: Task, runs: Runs, *states: Any) -> Outcome:
        return states[-1].weighted().outcome(task)


class MonteCarlo(OneDraw):
    """Plain Monte Carlo: no assumption about the model, and a CoV of 1 / sqrt(samples * probability).

    Every run is kept up to ``samples * (inputs + 2) = 2**27``, which is 1 GB. Beyond that all are still counted, but
    the result keeps only a first block and the runs near the threshold, and a black box is refused.

    Args:
        samples: calls of the model.

    >>> import jax, jaxrare
    >>> case, method = jaxrare.benchmarks.four_branch(0, 7), MonteCarlo(samples=10**6)
    >>> print(f"{jaxrare.probability(jax.random.key(0), case.problem, case.threshold, method=method).estimate:.0e}")
    2e-03
    """

    _takes_noise = True

    samples: int = 10**6

    def _bind(self, problem: Any, task: Task) -> Method:
        width = task.dimension + 2
        if self.samples * width <= _KEPT_WHOLE:
            return self
        if not task.traceable:
            raise ValueError(
                f"every run of a black box is kept, so with {task.dimension} inputs MonteCarlo takes at most "
                f"{_KEPT_WHOLE // width} samples. Write the model in JAX, or use SubsetSimulation"
            )
        block, chunk = _FIRST_BLOCK // width, max(_CHUNK // width, 1)
        first = MonteCarlo(samples=block + (self.samples - block) % chunk)
        return LongMonteCarlo(first=first, samples=self.samples, chunk=chunk)

    def _density(self, key: Key, task: Task, runs: Runs, earlier: tuple[Any, ...]) -> Density:
        return Isotropic(task.dimension)
