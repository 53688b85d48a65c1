"""Policies that ask about a solver itself, in a study of a `Composite`: they work over the inputs that it reads."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrare._core.compilation import compiled
from jaxrare._core.numerics import CHUNK, COARSE, as_float, epsilon
from jaxrare._core.shapes import Flag, Key, Points, Scalar, Values
from jaxrare.inputs._reads import Reads
from jaxrare.learning._iteration import Iteration
from jaxrare.learning.policies._policy import Past, Policy, Proposal
from jaxrare.problem._runs import Runs
from jaxrare.sampling import Mixture
from jaxrare.surrogate._belief import Prediction, Wrapper, predicted
from jaxrare.surrogate._posterior import padded

_REMOTE = 0.1  # of the probability, as for a hidden mode that is worth looking for
_FEW_INPUTS = 3  # with more, a corner that lies in the event is so far out that a solver may blow up there


class OverReads(Policy):
    """Another policy, which sees the runs, and gives its points, in the standard space of the read inputs.

    A local one sees the whole problem so: as it would be with the other inputs at their likeliest values.
    """

    def __init__(self, policy: Policy, reads: Reads) -> None:
        self._policy, self._reads = policy, reads

    @classmethod
    def of(cls, policy: Policy | None, reads: Reads | None) -> Policy | None:
        return policy if policy is None or reads is None or reads.is_all else cls(policy, reads)

    @property
    def is_local(self) -> bool:  # type: ignore[override]
        return self._policy.is_local

    def propose(self, key: Key, iteration: Iteration, past: Past, rows: int) -> Proposal | None:
        if self.is_local:
            iteration = _held(self._reads, iteration)
        else:
            iteration = replace(iteration, runs=_of_solver(self._reads, iteration.runs))
        proposal = self._policy.propose(key, iteration, past, rows)
        return proposal and proposal._replace(u=self._reads.lift(proposal.u))

    def note_size(self, task: Any) -> int:
        return self._policy.note_size(task)

    def details(self, runs: Runs) -> dict[str, Array]:
        return {} if self.is_local else self._policy.details(_of_solver(self._reads, runs))


class _Lifted(Wrapper):
    reads: Reads
    floor: Scalar

    def marginal(self, x: Points) -> Prediction:
        found = self.inner.marginal(self.reads.lift(x))
        return found._replace(mean=jnp.maximum(found.mean, self.floor))

    def mean(self, x: Points) -> Values:
        return self.marginal(x).mean

    def predicts_each_run(self, y: Values) -> Flag:
        return self.inner.predicts_each_run(y)


@compiled
def _of_solver(reads: Reads, runs: Runs) -> Runs:
    runs = runs._replace(u=reads.project(runs.u))
    if runs.gradients is None:
        return runs
    return runs._replace(modes=runs.responses.values, gradients=runs.responses.gradients)


@compiled
def _held(reads: Reads, iteration: Iteration) -> Iteration:
    runs, old = iteration.runs, iteration.candidates
    belief, rows, threshold = _Lifted(iteration.belief, reads, as_float(-jnp.inf)), len(runs.y), iteration.threshold
    count = min(CHUNK, len(old.mean))
    v = reads.project(jnp.vstack([runs.u, old.points(jnp.arange(count))]))
    found = predicted(padded(belief, COARSE), v)

    def outputs(found: Prediction) -> Values:
        return jnp.where(jnp.isfinite(runs.y), belief.scale.warp.inverse(found.mean[:rows]), runs.y)

    # Where the event needs the other inputs, that of this view is remote, and no mode to keep clear of or to probe.
    failing = jnp.exp(old.log_weights[:count]) * (old.mean[:count] < threshold)
    is_remote = failing @ (found.mean[rows:] < threshold) < _REMOTE * failing.sum()
    is_ignored = is_remote & (v.shape[1] <= _FEW_INPUTS) & belief.predicts_each_run(outputs(found))
    belief = replace(belief, floor=jnp.where(is_ignored, threshold + epsilon() ** 0.5, -jnp.inf))
    found = found._replace(mean=jnp.maximum(found.mean, belief.floor))
    # Of the density, a policy needs only where its components lie.
    density = replace(old.density, means=reads.project(old.density.means)) if isinstance(old.density, Mixture) else None
    own = {name: part[rows:] for name, part in found._asdict().items()}
    candidates = old._replace(density=density, u=v[rows:], log_weights=old.log_weights[:count], **own)  # type: ignore[arg-type]
    return replace(iteration, runs=runs._replace(u=v[:rows], y=outputs(found)), belief=belief, candidates=candidates)
