"""The candidate population: weighted points in standard space, with the surrogate's prediction at each."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrare import estimators
from jaxrare._core.compilation import compiled, compiled_with
from jaxrare._core.numerics import MANY_INPUTS, map_chunks
from jaxrare.problem._status import NEGLIGIBLE
from jaxrare.problem._task import placed
from jaxrare.sampling import Density
from jaxrare.surrogate._belief import Belief, Prediction, predicted
from jaxrare.surrogate._posterior import padded
from jaxrare.surrogate._wrappers import EDGE, EDGE_SD

PLAUSIBLE_SIGMAS = 3.0
"""The event is taken to be possible where the mean is within this many sd of it."""

RAREST = 1e-24
"""The search for an event gives up at this probability."""

# From these sizes on, a population repays compiling finer steps of capacity, which pad its products less.
_GROWTHS = {0: 2.0, 500_000: 1.5, 5_000_000: 1.15}
_STORED = 2**17  # points, or fewer of many inputs. A larger population is drawn again from its key, by index


class Doubt(NamedTuple):
    """The probability that is in doubt because runs failed."""

    mass: Array
    """What may (leave, join) the event."""
    unknowable: Array
    """What surely lies where the model fails, if the user has not said what that means."""
    learnable: Array
    """What more runs along the edge of the failing region would settle."""


class Candidates(NamedTuple):
    """A weighted population with the surrogate's prediction, as `Iteration.draw` returns it.

    Attributes:
        u: (n, d), or None for a population too large to store. `points` works either way.
        log_weights: (n,), of the standard normal density over ``density``.
        mean, sd: (n,), on the surrogate's scale.
        works: (n,), negative where the model is expected to fail.
        failed_side: where such a point belongs: -1 in the event, 1 outside it, 0 unknown.
    """

    density: Density
    key: Array
    u: Array | None
    log_weights: Array
    mean: Array
    sd: Array
    works: Array
    failed_side: Array

    def points(self, indices: Array) -> Array:
        """The members at these indices, shape (len(indices), d)."""
        return self.density.points(self.key, indices) if self.u is None else self.u[indices]

    def values(self, sigmas: Array | float = 0.0) -> Array:
        """mean + sigmas * sd, and infinite where the model is expected to fail."""
        return placed(self.mean + sigmas * self.sd, self.works < 0, self.failed_side)

    def scores(self, threshold: Array) -> Array:
        """The signed U function: negative in the event, and infinite where the model is expected to fail."""
        return (self.values() - threshold) / self.sd

    def probability(self, sigmas: Array | float, threshold: Array | float) -> estimators.Probability:
        """That mean + sigmas * sd is below the threshold."""
        return estimators.probability(self.values(sigmas) < threshold, self.log_weights)

    def quantile(self, sigmas: Array | float, alpha: Array) -> Array:
        """Of mean + sigmas * sd."""
        return estimators.quantile(self.values(sigmas), self.log_weights, alpha)


@compiled_with(static="size")
def draw_candidates(key: Array, belief: Belief, density: Density, size: int, failed_side: Array) -> Candidates:
    growth = min(growth for least, growth in _GROWTHS.items() if size >= least)

    def predict(indices: Array) -> tuple[Array | None, Array, Prediction]:
        u = density.points(key, indices)
        is_stored = size * max(u.shape[1], MANY_INPUTS) <= _STORED * MANY_INPUTS
        return u if is_stored else None, density.log_weights(u), predicted(padded(belief, growth), u)

    u, log_weights, prediction = map_chunks(predict, jnp.arange(size, dtype=jnp.int32))
    return Candidates(density, key, u, log_weights, *prediction, failed_side)


def could_switch(candidates: Candidates, threshold: Array) -> Array:
    """The points that would change sides if the model were to fail there."""
    side = candidates.failed_side
    return (side == 0) | ((candidates.mean < threshold) == (side > 0))


@compiled
def doubt_of(candidates: Candidates, threshold: Array) -> Doubt:
    inside = candidates.values() < threshold
    edge = could_switch(candidates, threshold) & (jnp.abs(candidates.works) < EDGE)
    unknowable = (candidates.failed_side == 0) & (candidates.works <= -EDGE)
    may_fail = (candidates.failed_side == 0) & ~inside & (candidates.works < PLAUSIBLE_SIGMAS * EDGE_SD)
    regions = jnp.stack([inside, edge & inside, edge & ~inside, unknowable, may_fail])
    masses = jnp.exp(candidates.log_weights)
    whole, leave, join, lost, at_most = lax.map(lambda region: jnp.where(region, masses, 0).mean(), regions)
    # A region of unknown outcomes that matters ends the study before its edge is found, so it may reach much further.
    joining = jnp.where(lost > NEGLIGIBLE * whole, jnp.maximum(at_most, join + lost), join + lost)
    return Doubt(jnp.stack([leave, joining]), lost, jnp.maximum(leave, join))
