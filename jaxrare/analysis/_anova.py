"""Functional analysis of variance of a finished surrogate (Schonlau and Welch, 2006)."""

import warnings
from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare._core.compilation import compiled
from jaxrare._core.numerics import as_float, is_traced, map_chunks
from jaxrare._core.shapes import Points, Scalar, Values
from jaxrare.analysis._evidence import evidence_of, without_slopes
from jaxrare.inputs import InputMap
from jaxrare.methods.form._form import TangentPlane
from jaxrare.methods.sampling._sample import WeightedRuns
from jaxrare.problem._result import Result
from jaxrare.sampling._rejection import sobol_normals
from jaxrare.surrogate._belief import Belief

_SAMPLES = 2**13  # the fewest Sobol points, which must be a power of 2
_AVERAGED = 256  # points behind an effect's sd, which takes their whole covariance matrix
_MOST_SAMPLES, _BUDGET = 2**17, 2**21  # with few inputs the samples grow, up to so many predictions in all
_SHIFT, _ROUNDS = 2.5, 5  # the centres start so far out in u, to see the tails, and take so many steps of EM
_FAR = 8  # in u. Variance from beyond it suggests that the true variance is infinite
_DOUBT = 0.05  # it warns if a greater share of the variance lies that far out, or is the surrogate's own error
_MOST_INPUTS = 64  # each pair takes a sample of its own
_GRID = np.linspace(-3, 3, 25)  # in u: the bulk of each input, over which its effect is given


class MainEffect(NamedTuple):
    """The predicted output at each value ``x`` of one input, averaged over the others, and its standard error."""

    x: Values
    mean: Values
    sd: Values


class Anova(NamedTuple):
    """Shares of the variance of the surrogate's mean under the inputs' distribution, by the inputs' names."""

    main: dict[Any, Array]
    pairs: dict[tuple[Any, Any], Array]
    effects: dict[Any, MainEffect]


def anova(result: Result) -> Anova:
    """Main effects and pair interactions of a result's surrogate, for independent inputs. No model call.

    It describes the bulk of the distribution; `sensitivities` describes the tail. A study aimed at
    a tail may know the bulk poorly, which shows in the effects' ``sd``. It warns if the variance
    lies where the surrogate is unsure, or so far out in a tail that it may be infinite.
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
    fixed = lax.stop_gradient(surrogate)
    main, pairs, effects, (far, unsure) = without_slopes(
        result, _decompose(fixed._view()[1], fixed._inputs, fixed._sign)
    )
    if not is_traced(far) and not (far <= _DOUBT and unsure <= _DOUBT):
        why = f"the surrogate's own error is {unsure:.2g} times the variance. More runs where that lies would help"
        why = why if far <= _DOUBT else "the variance lies so far out in a tail that it may be infinite"
        warnings.warn(f"These shares are not to be trusted: {why}. The output's logarithm may do better", stacklevel=2)
    names = [result.names[column] if result.names else column for column in columns.tolist()]
    return Anova(
        dict(zip(names, main, strict=True)),
        dict(zip(combinations(names, 2), pairs, strict=True)),
        {name: MainEffect(*parts) for name, *parts in zip(names, *effects, strict=True)},
    )


def _where_it_varies(output: Callable[[Points], Values], z: Points) -> tuple[Points, Values, Values]:
    """The normal points, moved to where the variance comes from, with their weights and their centred outputs.

    Half stay. The others go to two centres for each axis, which a few steps of EM move. With heavy tails, a plain
    sample holds next to none of the variance.
    """
    size, axes = len(z), np.eye(z.shape[1])
    owners = np.maximum(0, 1 + (np.arange(size) - size // 2) * 4 * len(axes) // size)
    log_shares = as_float(np.log(np.bincount(owners) / size))

    def step(_: int, state: Any) -> Any:
        centres = state[0]
        u = z + centres[owners]
        odds = u @ centres.T - jnp.sum(centres**2, axis=1) / 2 + log_shares
        weights, y = jax.nn.softmax(-jax.nn.logsumexp(odds, axis=1)), output(u)
        y -= weights @ y
        pull = jax.nn.softmax(odds, axis=1).T * weights * (y / jnp.abs(y).max()) ** 2
        moved = pull @ u / pull.sum(axis=1, keepdims=True)
        return jnp.where(jnp.isfinite(moved), moved, centres).at[0].set(0), (u, weights, y)

    centres = as_float(_SHIFT * np.vstack([0 * axes[0], axes, -axes]))
    return lax.fori_loop(0, _ROUNDS, step, (centres, (z, z[:, 0], z[:, 0])))[1]


@compiled
def _decompose(surrogate: Belief, inputs: InputMap, sign: Scalar) -> tuple[Any, ...]:
    def output(u: Points) -> Values:
        return surrogate.scale.warp.inverse(map_chunks(surrogate.mean, u))

    dimension = inputs.dimension
    axes, (left, right) = np.eye(dimension, dtype=bool), np.triu_indices(dimension, 1)
    swaps = np.vstack([axes, axes[left] | axes[right]])
    size = int(np.clip(2 ** int(np.log2(_BUDGET / len(swaps))), _SAMPLES, _MOST_SAMPLES))
    first, second = map(as_float, np.split(sobol_normals(size, 2 * dimension), 2, axis=1))
    second, weights, centred = _where_it_varies(output, second)
    scale = jnp.abs(centred).max()
    pull = weights * centred / scale
    variance, plain = pull @ centred, output(first)

    # Saltelli's estimator: the first sample, with the chosen inputs taken from the second.
    closed = lax.map(lambda swap: pull @ (output(jnp.where(swap, second, first)) - plain), swaps) / variance
    main = closed[:dimension]

    far = pull @ (centred * (jnp.abs(second).max(axis=1) > _FAR)) / variance
    some = np.random.RandomState(0).permutation(size)[: _SAMPLES // 2]
    predicted = surrogate.marginal(second[some])
    errors = jax.jvp(surrogate.scale.warp.inverse, (predicted.mean,), (predicted.sd,))[1]
    unsure = size * jnp.mean(weights[some] * errors * (errors / scale)) / variance

    def effect(cell: Array) -> tuple[Array, Array]:
        u = first[:_SAMPLES].at[:, cell // len(_GRID)].set(as_float(_GRID)[cell % len(_GRID)])
        few = u[:_AVERAGED]
        slopes = jax.jvp(surrogate.scale.warp.inverse, (surrogate.mean(few),), (jnp.full(_AVERAGED, 1 / _AVERAGED),))[1]
        return sign * output(u).mean(), jnp.sqrt(jnp.maximum(slopes @ surrogate.covariance(few) @ slopes, 0))

    mean, sd = (part.reshape(dimension, -1) for part in lax.map(effect, jnp.arange(dimension * len(_GRID))))
    x = inputs._coordinates(np.outer(_GRID, np.ones(dimension))).T
    return main, closed[dimension:] - main[left] - main[right], (x, mean, sd), (far, unsure)
