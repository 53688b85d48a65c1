"""A replicate: a run very close to another, which shows whether the noise that the surrogate has fitted is real."""

import jax
import jax.numpy as jnp

from jaxrare._core.compilation import compiled_with
from jaxrare._core.settings import Settings
from jaxrare._core.shapes import Key
from jaxrare.learning._iteration import Iteration
from jaxrare.learning.policies._policy import Past, Policy, Proposal
from jaxrare.surrogate._noise import MOST_REPLICATES, REPLICATE_DISTANCE, replicates_of

_MATTERS = 0.1  # of the accuracy: noise that would move the probability less, even as a bias, needs no test


class NoiseTest(Settings, Policy):
    """Replicate the run nearest to the limit state, while the fit rests on noise that no replicate has shown."""

    is_local = False

    @compiled_with(static="rows")
    def propose(self, key: Key, iteration: Iteration, past: Past, rows: int) -> Proposal:
        candidates, threshold, runs = iteration.candidates, iteration.threshold, iteration.runs
        noise, z = iteration.belief.observation_noise, iteration.belief.scale.forward(runs.y)
        masses = jnp.exp(candidates.log_weights)
        at_stake = masses @ (jnp.abs(candidates.mean - threshold) < noise.sd) / 2
        pairs = replicates_of(runs.u, runs.used)
        matters = at_stake > _MATTERS * iteration.accuracy * (masses @ (candidates.mean < threshold))
        wanted = noise.is_untested & (matters | (noise.is_plain & iteration.check.passed))
        is_single = jnp.isfinite(z) & ~pairs.any(axis=0) & ~pairs.any(axis=1)
        nearest = runs.u[jnp.argmin(jnp.where(is_single, jnp.abs(z - threshold), jnp.inf))]
        direction = jax.random.normal(key, nearest.shape)
        replicate = nearest + REPLICATE_DISTANCE * direction / jnp.linalg.norm(direction)
        return Proposal(replicate[None], wanted & (pairs.sum() < MOST_REPLICATES))
