"""The surrogate that a study keeps: its runs and its fit, factorised on demand."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrare._core.compilation import compiled, stepwise
from jaxrare._core.numerics import choose, is_traced, map_chunks
from jaxrare._core.settings import require_count
from jaxrare._core.shapes import Count, Covariance, Key, Points, Scalar, Values
from jaxrare._core.threads import on_one_blas_thread
from jaxrare.inputs import InputMap
from jaxrare.problem._runs import Runs
from jaxrare.problem._task import Task
from jaxrare.surrogate._belief import Belief
from jaxrare.surrogate._conditioning import Needs, condition, data_of
from jaxrare.surrogate._far_runs import may_be_forgotten
from jaxrare.surrogate._transform import scaled_inputs


class Surrogate(Belief):
    """The surrogate that a study ended with: a `Belief` about the output in its own units, at physical points.

    Where the output jumps, each point is taken to be on its likelier side of the jump.
    """

    _settings: Any = eqx.field(static=True)
    _inputs: InputMap
    _u: Points
    _y: Values
    """The outputs times ``_sign``, and NaN in the unused rows."""
    _size: Count
    _sign: Scalar
    _fit: Any
    _calibration: Scalar
    _gradients: Any = None
    """Of ``_y`` in u, if the fit uses them."""

    def _view(self, task: Task | None = None) -> tuple[Runs, Belief]:
        """The runs and the belief, as the loop's parts see them."""
        runs = Runs(self._u, self._y, self._size, self._size, self._size, gradients=self._gradients)._trimmed()
        data, needs = (
            data_of(scaled_inputs(self._inputs), runs, self._sign),
            Needs.of(self._settings, task, runs, self._fit),
        )
        return runs, on_one_blas_thread(condition, self._settings, data, runs, self._fit, self._calibration, needs)[1]

    @property
    def coordinates(self) -> str:
        """The coordinates that the fit chose."""
        return self._settings._coordinates_of(self._fit)

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The predicted output and its standard deviation, at physical points of shape (..., d)."""
        return self._predict(self._inputs.to_standard(x))

    def covariance(self, x: Points) -> Covariance:
        """That of the predictions' errors at physical points of shape (n, d). A warp is linearised, as in `predict`."""
        return self._covariance(self._standard("covariance", x))

    def paths(self, key: Key, x: Points, count: int) -> Array:
        """Joint draws of the output at physical points (n, d), shape (count, n). They follow the warp exactly."""
        u, belief = self._standard("paths", x), self._view()[1]
        return self._sign * belief.scale.inverse(_held(belief, u).paths(key, u, require_count("count", count)))

    def marginal(self, x: Points) -> Any:
        works = self._view()[1].marginal(self._standard("marginal", x)).works
        return super().marginal(jnp.asarray(x))._replace(works=works)

    def leave_one_out(self) -> tuple[Values, Values]:
        """Each run's residual (its output less the prediction from the others) and that prediction's sd.

        The rows are those of `Result.design`, with NaN for a failed run.
        """
        rows = None if is_traced(self) else int(self._size)
        residual, sd = self._leave_one_out()
        return residual[:rows], sd[:rows]

    def _standard(self, caller: str, x: Any) -> Points:
        u = self._inputs.to_standard(x)
        if u.ndim != 2:
            raise ValueError(f"{caller} takes points of shape (n, {self._inputs.size}), not {jnp.shape(x)}")
        return u

    @stepwise
    def _predict(self, u: Array) -> tuple[Array, Array]:
        return _at_points(self._view()[1], self._sign, u)

    @stepwise
    def _covariance(self, u: Points) -> Covariance:
        return _among(self._view()[1], u)

    @stepwise
    def _leave_one_out(self) -> tuple[Values, Values]:
        runs, belief = self._view()
        return _at_runs(belief, self._sign, runs)


@compiled
def _held(belief: Belief, u: Points) -> Belief:
    return belief.in_own_regime(u)[0]


@compiled
def _at_points(belief: Belief, sign: Scalar, u: Array) -> tuple[Array, Array]:
    mean, sd = map_chunks(lambda chunk: _held(belief, chunk).marginal(chunk)[:2], u.reshape(-1, u.shape[-1]))
    return _in_output_units(belief, sign, mean.reshape(u.shape[:-1]), sd.reshape(u.shape[:-1]))


@compiled
def _among(belief: Belief, u: Points) -> Covariance:
    held = _held(belief, u)
    (mean, sd, _), covariance = held.marginal(u), held.covariance(u)
    # What rounding or a surrogate leaves out of the covariance is a bias that all points share, as in its paths.
    bias, slopes = (
        jnp.sqrt(jnp.maximum(sd**2 - jnp.diag(covariance), 0)),
        _in_output_units(belief, 1, mean, 1 + 0 * sd)[1],
    )
    return (covariance + jnp.outer(bias, bias)) * jnp.outer(slopes, slopes)


@compiled
def _at_runs(belief: Belief, sign: Scalar, runs: Runs) -> tuple[Values, Values]:
    residual, sd = (part[: len(runs.y)] for part in belief.leave_one_out())
    left_out = belief.scale.warp.forward(runs.y) - residual, sd
    # A run that the fit has forgotten is left out already.
    found = choose((sd == 0) & may_be_forgotten(runs.u), _held(belief, runs.u).marginal(runs.u)[:2], left_out)
    predicted, sd = _in_output_units(belief, sign, *found)
    return sign * runs.y - predicted, sd


def _in_output_units(belief: Belief, sign: Any, mean: Array, sd: Array) -> tuple[Array, Array]:
    value, spread = jax.jvp(belief.scale.inverse, (mean,), (sd,))
    return sign * value, jnp.where(jnp.isnan(value), jnp.nan, spread)
