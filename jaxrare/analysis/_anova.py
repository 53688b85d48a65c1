"""Functional analysis of variance of a finished surrogate (Schonlau and Welch, 2006)."""

from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare._core.compilation import compiled
from jaxrare._core.numerics import as_float, map_chunks
from jaxrare.analysis._evidence import evidence_of
from jaxrare.inputs import InputMap
from jaxrare.methods.form._form import TangentPlane
from jaxrare.methods.sampling._sample import WeightedRuns
from jaxrare.problem._result import Result
from jaxrare.sampling._rejection import sobol_normals
from jaxrare.surrogate._belief import Predictor

_SAMPLES, _AVERAGED = 2**13, 256
_MOST_INPUTS = 64  # each pair takes a sample of its own
_GRID = np.linspace(-3, 3, 25)


class MainEffect(NamedTuple):
    """The predicted output at each value ``x`` of one input, averaged over the others, and its standard error."""

    x: Array
    mean: Array
    sd: Array


class Anova(NamedTuple):
    """Shares of the variance of the surrogate's mean under the inputs' distribution, by the inputs' names."""

    main: dict[Any, Array]
    pairs: dict[tuple[Any, Any], Array]
    effects: dict[Any, MainEffect]


def anova(result: Result) -> Anova:
    """Main effects and pair interactions of a result's surrogate, for independent inputs. No model call.

    It describes the bulk of the distribution; `sensitivities` describes the tail. A study aimed at
    a tail may know the bulk poorly, which shows in the effects' ``sd``.
    """
    surrogate = evidence_of(result, "anova", WeightedRuns, TangentPlane)
    if result._task.system is not None:
        raise ValueError("anova describes one output, not a system. Ask for its quantile with output= and start=result")
    if not surrogate._inputs._is_independent():
        raise ValueError(
            "anova needs independent inputs: with correlated or conditional ones the variance has no such parts"
        )
    columns = surrogate._inputs._columns_of_axes()
    if columns.min() < 0 or len(columns) > _MOST_INPUTS:
        raise ValueError(f"anova takes up to {_MOST_INPUTS} inputs, and no field or normal vector. sensitivities does")
    main, pairs, effects = _decompose(surrogate._view()[1], surrogate._inputs, surrogate._sign)
    names = [result.names[column] if result.names else column for column in columns.tolist()]
    return Anova(
        dict(zip(names, main, strict=True)),
        dict(zip(combinations(names, 2), pairs, strict=True)),
        {name: MainEffect(*parts) for name, *parts in zip(names, *effects, strict=True)},
    )


@compiled
def _decompose(surrogate: Predictor, inputs: InputMap, sign: Array) -> tuple[Array, Array, tuple[Array, Array, Array]]:
    dimension = inputs.dimension
    first, second = np.split(sobol_normals(_SAMPLES, 2 * dimension), 2, axis=1)

    # Saltelli's estimator: the first sample, with the chosen inputs taken from the second.
    axes, (left, right) = np.eye(dimension, dtype=bool), np.triu_indices(dimension, 1)
    swaps = np.vstack([np.zeros_like(axes[0]), np.ones_like(axes[0]), axes, axes[left] | axes[right]])
    outputs = lax.map(
        lambda swap: surrogate.warp.inverse(map_chunks(surrogate.mean, jnp.where(swap, second, first))), swaps
    )
    centred = (outputs - outputs[:2].mean()) / outputs[:2].std()
    closed = (centred[2:] - centred[0]) @ centred[1] / _SAMPLES
    main = closed[:dimension]

    def effect(cell: Array) -> tuple[Array, Array]:
        u = as_float(first[:_AVERAGED]).at[:, cell // len(_GRID)].set(as_float(_GRID)[cell % len(_GRID)])
        values, slopes = jax.jvp(surrogate.warp.inverse, (surrogate.mean(u),), (jnp.full(_AVERAGED, 1 / _AVERAGED),))
        return sign * values.mean(), jnp.sqrt(jnp.maximum(slopes @ surrogate.covariance(u) @ slopes, 0))

    mean, sd = (part.reshape(dimension, -1) for part in lax.map(effect, jnp.arange(dimension * len(_GRID))))
    x = inputs._coordinates(np.outer(_GRID, np.ones(dimension))).T
    return main, closed[dimension:] - main[left] - main[right], (x, mean, sd)
