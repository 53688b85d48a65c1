"""The protocol that all fitted surrogates share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrare._core.compilation import compiled
from jaxrare._core.module import Module
from jaxrare._core.numerics import T, as_float, map_chunks
from jaxrare._core.shapes import Covariance, Flag, Key, Mask, Points, Scalar, Values
from jaxrare.surrogate._correlation import correlation
from jaxrare.surrogate._noise import Noise
from jaxrare.surrogate._scale import Scale

ERROR_LENGTH = 2.0  # in standard space: how far apart errors of no known covariance are taken to be alike
_CLOSE_FIT = 0.01  # of the outputs' sd: a smaller leave-one-out error hides no other failure mode
_NOISE_SIGMAS = 4.0  # so that no run of a few hundred exceeds it by chance


class Prediction(NamedTuple):
    """The mean and sd at some points. ``works`` is negative where the model is expected to return NaN."""

    mean: Values
    sd: Values
    works: Values


class Belief(Module):
    """A fitted surrogate: a Gaussian belief about a function. A subclass is an equinox module that defines `predict`.

    `Posterior`, `BayesianPosterior` and `Surrogate` are beliefs. So is ``Iteration.belief``, which the loop builds
    by putting one `Wrapper` round another: for the coordinates, the warp, noise, calibration, jumps and failed runs.
    """

    def predict(self, x: Points) -> tuple[Values, Values]:
        """The mean and the standard deviation at points of shape (n, d)."""
        raise NotImplementedError(f"{type(self).__name__} must define predict(x)")

    def covariance(self, x: Points) -> Covariance:
        """That of the errors at points of shape (n, d).

        By default half of each variance is local. The loop takes what is left for a bias that all points share.
        """
        sd = self.predict(x)[1]
        return jnp.outer(sd, sd) * correlation("matern52", x / ERROR_LENGTH, x / ERROR_LENGTH) / 2

    def paths(self, key: Key, x: Points, count: int) -> Float[Array, "count n"]:
        """``count`` joint draws of the function at points of shape (n, d)."""
        return _paths(self, x, jax.random.normal(key, (count, len(x) + 1)))

    def leave_one_out(self) -> tuple[Values, Values]:
        """Each run's residual and sd when it is predicted from the others. By default they are unknown: NaN."""
        return as_float([jnp.nan]), as_float([jnp.nan])

    def mean(self, x: Points) -> Values:
        """The mean alone, which may be cheaper than `predict`."""
        return self.predict(x)[0]

    def gradients(self, x: Points) -> Points:
        """Of the mean."""
        return jax.grad(lambda x: self.mean(x).sum())(x)

    def marginal(self, x: Points) -> Prediction:
        """`predict`, and where the model is expected to run."""
        return Prediction(*self.predict(x), jnp.full(len(x), jnp.inf, x.dtype))

    def joint(self, x: Points) -> tuple[Covariance, Values]:
        """`covariance`, and the variance that noise adds to a run at each point."""
        return self.covariance(x), jnp.zeros(len(x))

    def at_level(self, level: Scalar) -> Self:
        """For a question about this level. Near a jump, the sd then gives the doubt about a point's side of it."""
        return self

    def in_own_regime(self, x: Points) -> tuple["Belief", Mask]:
        """The belief about just these points, each held on its likelier side of any jump, and whether that is sure."""
        return self, jnp.ones(len(x), bool)

    def from_outputs(self, y: Array) -> Values:
        """What runs returned, in the lower tail, on this belief's scale."""
        return self.scale.forward(y)

    def outputs(self, x: Points) -> Array:
        """The mean, as runs would return it in the lower tail."""
        return self.scale.inverse(self.mean(x))

    def predicts_each_run(self, y: Values) -> Flag:
        """Whether the others predict each of these runs closely."""
        scale, noise = self.scale, self.observation_noise
        spread = jnp.std(scale.forward(y), where=jnp.isfinite(y) & (y != scale.sentinel))
        return jnp.abs(self.leave_one_out()[0]).max() <= _CLOSE_FIT * spread + _NOISE_SIGMAS * noise.sd * noise.is_found

    def findings(self, level: Scalar, sign: Scalar) -> dict[str, Array]:
        """What the runs have shown of the output near a level, for the result's details."""
        scale, noise = self.scale, self.observation_noise
        output, stretch = jax.jvp(scale.warp.inverse, (level,), (jnp.ones_like(level),))
        return {
            "noise": jnp.where(noise.is_found, noise.sd * stretch, 0),
            "resolution": jnp.where(scale.is_flag, 0, scale.resolution.near(output, stretch)),
            "stand_in": jnp.where(scale.is_flag, jnp.nan, sign * scale.sentinel),
            "is_flag": scale.is_flag,
            "has_jump": self.has_edge & jnp.isnan(scale.sentinel),
        }

    @property
    def scale(self) -> Scale:
        """Its ``forward`` takes outputs to the scale of the predictions, and its ``inverse`` back."""
        return Scale.identity()

    @property
    def observation_noise(self) -> Noise:
        """Its ``sd`` is that of a run's noise, and ``is_found`` says whether replicates have borne it out."""
        return Noise.none()

    @property
    def inflation(self) -> Scalar:
        """The factor by which a calibration has scaled the sd."""
        return as_float(1)

    @property
    def has_edge(self) -> Flag | bool:
        """Whether the output is believed to jump."""
        return False

    @property
    def any_failed(self) -> Flag | bool:
        """Whether a run has failed."""
        return False


@compiled
def predicted(belief: Belief, x: Points) -> Prediction:
    """`Belief.marginal` as one program, for any number of points."""
    return map_chunks(belief.marginal, x)


@compiled
def _paths(belief: Belief, x: Points, normals: Array) -> Array:
    (mean, sd), covariance = belief.predict(x), belief.covariance(x)
    # Nearby points make the matrix singular, so a Cholesky factorisation would fail.
    variances, axes = jnp.linalg.eigh(covariance)
    bias = jnp.sqrt(jnp.maximum(sd**2 - jnp.diag(covariance), 0))
    return mean + normals @ jnp.vstack([(axes * jnp.sqrt(jnp.maximum(variances, 0))).T, bias])


def _delegated(name: str) -> Any:
    return property(lambda self: getattr(self.inner, name), doc=getattr(Belief, name).__doc__)


class Wrapper(Belief):
    """A belief that changes another. It passes all on to ``inner``, but for what a subclass overrides.

    Override `marginal` and `joint`, from which `predict` and `covariance` follow, and `mean` if that changes too.
    """

    inner: Belief

    def predict(self, x: Points) -> tuple[Values, Values]:
        return predicted(self, x)[:2]

    def covariance(self, x: Points) -> Covariance:
        return self.joint(x)[0]

    def marginal(self, x: Points) -> Prediction:
        return self.inner.marginal(x)

    def joint(self, x: Points) -> tuple[Covariance, Values]:
        return self.inner.joint(x)

    def mean(self, x: Points) -> Values:
        return self.inner.mean(x)

    def leave_one_out(self) -> tuple[Values, Values]:
        return self.inner.leave_one_out()

    def at_level(self, level: Scalar) -> Self:
        return self if self.has_edge is False else replace(self, inner=self.inner.at_level(level))

    def in_own_regime(self, x: Points) -> tuple[Belief, Mask]:
        inner, is_sure = self.inner.in_own_regime(x)
        return replace(self, inner=inner), is_sure

    scale, observation_noise, inflation = _delegated("scale"), _delegated("observation_noise"), _delegated("inflation")
    has_edge, any_failed = _delegated("has_edge"), _delegated("any_failed")


def layer(belief: Belief, kind: type[T]) -> T | None:
    """The outermost wrapper of this kind, or None."""
    return belief if isinstance(belief, kind) else layer(belief.inner, kind) if isinstance(belief, Wrapper) else None


def with_layers(tree: T, kind: type, change: Callable[[Any], Any]) -> T:
    """With each belief of this kind changed, wherever it is in the tree."""

    def is_one(node: Any) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda node: change(node) if is_one(node) else node, tree, is_leaf=is_one)
