"""Runs along the edge of the region in which the model fails to run."""

import jax
import jax.numpy as jnp

from jaxrare._core.compilation import compiled_with
from jaxrare._core.numerics import draw_index
from jaxrare._core.settings import Settings
from jaxrare._core.shapes import Key
from jaxrare.learning._candidates import RAREST, could_switch, doubt_of
from jaxrare.learning._iteration import Iteration
from jaxrare.learning.policies._policy import Past, Policy, Proposal
from jaxrare.problem._status import NEGLIGIBLE, Status, first_status

_MIDWAY = 0.25  # the sd of `Candidates.works` at the points that are run
_EVERY = 3  # iterations: until the stopping rule passes, one in so many goes to the edge


class FailureEdge(Settings, Policy):
    """Bisect between runs that worked and runs that failed, while the doubt there could change the answer."""

    def propose(self, key: Key, iteration: Iteration, past: Past, rows: int) -> Proposal | None:
        return None if iteration.belief.any_failed is False else _along_the_edge(key, iteration, rows)


@compiled_with(static="rows")
def _along_the_edge(key: Key, iteration: Iteration, rows: int) -> Proposal:
    candidates, threshold = iteration.candidates, iteration.threshold
    doubt = doubt_of(candidates, threshold)
    allowed = jnp.maximum(NEGLIGIBLE, iteration.accuracy / 2) * iteration.probability.estimate + RAREST
    unknowable = (doubt.unknowable > allowed) | (threshold == -jnp.inf)
    in_doubt = (doubt.learnable > allowed) & ~unknowable
    status = first_status((unknowable | (in_doubt & (candidates.failed_side == 0)), Status.FAILED_CALLS))

    odds = candidates.log_weights - (candidates.works / _MIDWAY) ** 2 / 2
    odds = jax.nn.softmax(jnp.where(could_switch(candidates, threshold), odds, -jnp.inf))
    points = candidates.points(draw_index(jax.random.uniform(key, (rows,)), odds))
    has_turn = iteration.check.passed | (iteration.runs.iterations % _EVERY == 0)
    return Proposal(points, rows * (in_doubt & has_turn), fills=True, blocks_stopping=in_doubt, status=status)
