"""The wrappers that make a posterior into a belief about the output over standard space."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from jaxrare._core.numerics import T
from jaxrare._core.shapes import Covariance, Flag, Points, Scalar, Values
from jaxrare.surrogate._belief import Prediction, Wrapper, with_layers
from jaxrare.surrogate._edge import Edge
from jaxrare.surrogate._noise import Noise
from jaxrare.surrogate._scale import Scale
from jaxrare.surrogate._transform import ScaledInputs, labelled

EDGE = 0.9
"""Where `Prediction.works` is within this of 0, it is in doubt whether a run works."""

# That band's half-width, in sd of the edge's process. It is a half-normal's mean over its sd, as at the nearest runs.
_DOUBTFUL_SIGMAS = 1.3

EDGE_SD = EDGE / _DOUBTFUL_SIGMAS
"""The sd of `Prediction.works`."""


class Transformed(Wrapper):
    """A posterior that was fitted in other coordinates."""

    transform: Any
    """An `InputTransform` or a `Projection`."""
    inputs: ScaledInputs | None = None
    """None in a stack of a system's modes, which share them."""
    in_second: Any = None
    """Whether the points are in the second regime. None for the first."""

    def features(self, u: Points) -> Points:
        x = self.transform.features(self.inputs, u)
        return x if self.in_second is None else labelled(x, self.in_second)

    def marginal(self, x: Points) -> Prediction:
        return self.inner.marginal(self.features(x))

    def joint(self, x: Points) -> tuple[Covariance, Values]:
        return self.inner.joint(self.features(x))

    def mean(self, x: Points) -> Values:
        return self.inner.mean(self.features(x))


def with_inputs(belief: T, inputs: ScaledInputs | None) -> T:
    return with_layers(belief, Transformed, lambda found: replace(found, inputs=inputs))


class Warped(Wrapper):
    """A belief about a rising function of the output."""

    output_scale: Scale

    @property
    def scale(self) -> Scale:
        return self.output_scale


class Noisy(Wrapper):
    """A belief about the smooth model behind runs that scatter."""

    noise: Noise

    def joint(self, x: Points) -> tuple[Covariance, Values]:
        covariance, variances = self.inner.joint(x)
        return covariance, variances + self.noise.sd**2

    @property
    def observation_noise(self) -> Noise:
        return self.noise


class Calibrated(Wrapper):
    """A belief with its sd multiplied by ``factor``."""

    factor: Scalar

    def marginal(self, x: Points) -> Prediction:
        found = self.inner.marginal(x)
        return found._replace(sd=self.factor * found.sd)

    def joint(self, x: Points) -> tuple[Covariance, Values]:
        covariance, noise = self.inner.joint(x)
        return self.factor**2 * covariance, noise

    @property
    def inflation(self) -> Scalar:
        return self.factor


class Fallible(Wrapper):
    """A belief about a model that fails to run beyond an edge."""

    edge: Edge

    def marginal(self, x: Points) -> Prediction:
        found = self.inner.marginal(x)
        mean, sd = self.edge.predict(x, found.mean)
        return found._replace(works=jnp.where(self.any_failed, -mean / sd * EDGE_SD, jnp.inf))

    @property
    def any_failed(self) -> Flag:
        return self.edge.has_second
