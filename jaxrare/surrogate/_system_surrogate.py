"""The surrogates that a study of a system keeps, one for each mode."""

from dataclasses import replace
from typing import Any

import jax
from jax import Array

from jaxrare._core.compilation import compiled, compiled_with
from jaxrare._core.control import each
from jaxrare._core.module import Module
from jaxrare._core.shapes import Count, Covariance, Key, Points
from jaxrare._core.threads import on_one_blas_thread
from jaxrare.problem._runs import Runs
from jaxrare.problem._system import System
from jaxrare.problem._task import Task
from jaxrare.surrogate._belief import Belief
from jaxrare.surrogate._composed_surrogate import ComposedSurrogate
from jaxrare.surrogate._conditioning import Needs, condition, data_of, without_idle_regimes
from jaxrare.surrogate._surrogate import Surrogate
from jaxrare.surrogate._system import KrigedModes, SystemBelief
from jaxrare.surrogate._transform import ScaledInputs, scaled_inputs
from jaxrare.surrogate._wrappers import with_inputs


class SystemSurrogate(Module):
    """A system's `Surrogate` for each output of its event: ``result.surrogate["stress"]``."""

    _stacked: Surrogate
    """Its outputs, sign, fit and calibration have a first axis of the modes."""
    _system: System
    _failed_side: Count

    def __getitem__(self, output: Any) -> Surrogate:
        if output not in self._system.outputs:
            raise KeyError(f"the event has no output {output!r}, only {self._outputs}")
        return self._mode(self._system.outputs.index(output))

    def predict(self, x: Array) -> tuple[dict[Any, Array], dict[Any, Array]]:
        """The predicted outputs and their standard deviations by name, at physical points of shape (..., d)."""
        found = {output: self[output].predict(x) for output in self._outputs}
        return {name: pair[0] for name, pair in found.items()}, {name: pair[1] for name, pair in found.items()}

    def covariance(self, x: Points) -> dict[Any, Covariance]:
        """Each output's, by name. It leaves out any covariance between outputs, as those of one formula have."""
        return {output: self[output].covariance(x) for output in self._outputs}

    def paths(self, key: Key, x: Points, count: int) -> dict[Any, Array]:
        """Each output's, by name."""
        keys = jax.random.split(key, len(self._outputs))
        return {output: self[output].paths(own, x, count) for output, own in zip(self._outputs, keys, strict=True)}

    @property
    def _outputs(self) -> list[Any]:
        return list(dict.fromkeys(self._system.outputs))

    @property
    def _u(self) -> Points:
        return self._stacked._u

    def _mode(self, index: Any) -> Surrogate:
        own = {name: getattr(self._stacked, name) for name in ("_y", "_sign", "_fit", "_calibration", "_gradients")}
        return replace(self._stacked, **_row(own, index))

    def _view(self, task: Task | None = None) -> tuple[Runs, SystemBelief]:
        if isinstance(self._stacked, ComposedSurrogate):
            runs, shared, composed = self._stacked._stack(task)
            modes = KrigedModes.of(shared, composed, self._system.levels, runs.u.shape[1])
            return runs, SystemBelief.of(self._system, modes, self._failed_side)
        kept, inputs = self._stacked, scaled_inputs(self._stacked._inputs)
        runs = Runs(kept._u, kept._y[0], kept._size, kept._size, kept._size, modes=kept._y.T)
        runs = runs._replace(gradients=swapped(kept._gradients))._trimmed()
        own, needs = (kept._sign, kept._fit, kept._calibration), Needs.of(kept._settings, task, runs, kept._fit)
        stacked = on_one_blas_thread(_condition_all, kept._settings, inputs, runs, own, needs)
        modes = KrigedModes.of(inputs, without_idle_regimes(stacked), self._system.levels, runs.u.shape[1])
        return runs, SystemBelief.of(self._system, modes, self._failed_side)


def swapped(gradients: Array | None) -> Array | None:
    """Between (runs, modes, inputs) and (modes, runs, inputs)."""
    return None if gradients is None else gradients.swapaxes(0, 1)


@compiled
def _row(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


@compiled_with(static="needs")
def _condition_all(settings: Any, inputs: ScaledInputs, runs: Runs, modes: Any, needs: Needs) -> Belief:
    def one(mode: tuple[Any, Array, Any]) -> Belief:
        (sign, fit, factor), own = mode[0], runs._replace(y=mode[1], modes=None, gradients=mode[2])
        return with_inputs(condition(settings, data_of(inputs, own, sign), own, fit, factor, needs)[1], None)

    return each(one, (modes, runs.modes.T, swapped(runs.gradients)))
