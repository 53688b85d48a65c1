"""The geometry of exploration: where a failure mode could hide, and which runs would show it.

A hidden mode is modelled as a half-space a.u > reach, and one safe run inside it rules it out. A corner
of the box [-reach, reach]^d lies inside about a seventh of all these half-spaces whatever d is, and takes
no input further out than the event itself might.

On a plateau a run says nothing about its surroundings, so there a mode may also be a ball. Ruling those
out takes about ten runs with two inputs and thirty with three. With more it is not tried.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare._core.numerics import as_float, draw_index
from jaxrare.surrogate._far_runs import kept_radius, may_be_forgotten

_COUNT = 512  # hypotheses of each kind, and points to choose from
_LEAST_GAIN = 0.012  # the share of hidden modes that a run must rule out to be worth making
_BEYOND = 1.06  # a test lies this much past the reach, so that it is inside the half-space of its own axis
_BEHIND = 0.8  # of a run's radius: what lies past this along its direction is taken for the same mode
_SAME_OUTPUT = 1e-4  # relative: solvers print few digits
_OFF_THE_FACES = 0.9  # of the reach. A run within this is none of the tests, which lie on a box
_CORNERWARD = 8  # a normal vector times this, clipped to the box, is mostly at a corner
_BALL_RADIUS = {2: 0.35, 3: 0.5}  # of a hidden ball, as a share of the reach, by the number of inputs

# The prior weight of each kind of half-space. A single input often has a mode of its own, and an
# unexplained failure is far better evidence of a mode than none.
_ANY_DIRECTION, _ALONG_AN_AXIS, _ABOUT_A_FAILURE = 0.75, 0.25, 3.0


def _unit(vectors: Array) -> Array:
    return vectors / jnp.maximum(jnp.linalg.norm(vectors, axis=1, keepdims=True), 1e-30)


def _draws(key: Array, sets: int, dimension: int) -> tuple[Array, Array]:
    """Sets of normal vectors, and three sets of uniform numbers."""
    normal_key, uniform_key = jax.random.split(key)
    normals = jax.random.normal(normal_key, (sets, _COUNT, dimension), jnp.float32)
    # Without the barrier XLA compiles the generator again into every use of a draw.
    return lax.optimization_barrier((as_float(normals), jax.random.uniform(uniform_key, (3, _COUNT, 1))))


def _is_outlying(u: Array, reach: Array) -> Array:
    """Beyond where the runs on a likely limit state lie, or as far out as a test."""
    return (jnp.linalg.norm(u, axis=1) > jnp.sqrt(reach**2 + u.shape[1]) + 0.5) | (jnp.abs(u).max(axis=1) > reach)


def _behind(points: Array, runs: Array) -> Array:
    """Whether each point lies about beyond the plane through each run that faces the origin. The origin has none."""
    return points @ runs.T > _BEHIND * jnp.sum(runs**2, axis=1)


def unexplained_failures(u: Array, in_event: Array, modes: Array, reach: Array) -> Array:
    """The runs in the event that no nearer one explains, and that lie far out or apart from the known ``modes``."""
    radius = jnp.linalg.norm(u, axis=1)
    explained = jnp.any(_behind(u, u) & in_event & (radius < radius[:, None]), axis=1)
    apart = (radius > reach) & ~_behind(u, modes).any(axis=1)
    return in_event & ~explained & (_is_outlying(u, reach) | apart)


def steps_inwards(key: Array, u: Array, unexplained: Array, modes: Array, reach: Array) -> tuple[Array, Array]:
    """Points about the unexplained failures, and by what share of its radius each is nearer to the origin.

    Running the one that is expected to gain most, again and again, walks down to that mode's design point.
    """
    (aside,), (pick, opening, depth) = _draws(key, 1, u.shape[1])
    tips = u[draw_index(pick[:, 0], unexplained + 1e-9)]
    radius = jnp.linalg.norm(tips, axis=1, keepdims=True)
    directions = _unit(_unit(tips) + opening * _unit(aside))
    points = directions * (reach + depth * (radius - reach))
    known = _behind(points, modes).any(axis=1)
    return points, jnp.where(unexplained.any() & ~known, ((1 - depth) * (1 - reach / radius))[:, 0], 0)


def shows_plateau(u: Array, y: Array, threshold: Array, reach: Array) -> Array:
    """Whether the safest output is shared by runs, and not just by those on one face of the tests' box."""
    highest = jnp.max(y, where=jnp.isfinite(y), initial=-jnp.inf)
    level = jnp.abs(y - highest) <= _SAME_OUTPUT * jnp.minimum(jnp.abs(highest), jnp.abs(highest - threshold))
    return (level.sum() >= 2) & jnp.any(level & (jnp.abs(u).max(axis=1) < _OFF_THE_FACES * reach))


class Hypotheses(NamedTuple):
    """Weighted regions a.u + b |u|^2 > reach, as rows (a, b)."""

    regions: Array
    weights: Array
    reach: Array
    is_suspect: Any = False
    """Which hold a far failure. Only a run that the surrogate will keep can settle those."""

    def holding(self, u: Array, counted: Array) -> Array:
        """Whether each region holds each of the points that are counted, shape (points, regions)."""
        return (jnp.column_stack([u, jnp.sum(u**2, axis=1)]) @ self.regions.T > self.reach) & counted[:, None]

    def without(self, u: Array, safe: Array) -> "Hypotheses":
        return self._replace(weights=self.weights * ~self.holding(u, safe).any(axis=0))

    def suspecting(self, u: Array, in_event: Array) -> "Hypotheses":
        return self._replace(is_suspect=self.holding(u, in_event & may_be_forgotten(u)).any(axis=0))

    def best_tests(self, tests: Array, usable: Array, rows: int) -> tuple[Array, Array]:
        """The tests that would in turn rule out the most weight, and how many are worth running."""
        rules_out = (self.holding(tests, usable) & ~(may_be_forgotten(tests)[:, None] & self.is_suspect)).astype(
            jnp.float32
        )

        def pick(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            remaining, picked, count, _ = state
            gains = rules_out @ remaining
            best = jnp.argmax(gains)
            worth = gains[best] > _LEAST_GAIN
            return remaining * (1 - rules_out[best]), picked.at[count].set(tests[best]), count + worth, worth

        start = self.weights.astype(jnp.float32), jnp.zeros((rows, tests.shape[1])), jnp.int32(0), jnp.array(True)
        _, picked, count, _ = lax.while_loop(lambda state: state[3] & (state[2] < rows), pick, start)
        return picked, count


def hypotheses(key: Array, u: Array, unexplained: Array, reach: Array, has_plateau: Array) -> tuple[Hypotheses, Array]:
    """Where a mode could hide, and points to test that with.

    The half-spaces' directions are random ones, the inputs' axes, and cones about the unexplained failures. A
    smooth surrogate takes such a run for a remote bump, when it may be the tip of a mode that reaches much nearer.
    """
    dimension = u.shape[1]
    (random, corners, sideways), (pick, opening, stretch) = _draws(key, 3, dimension)
    anywhere, axes = _unit(random), jnp.asarray(np.vstack([np.eye(dimension), -np.eye(dimension)]), u.dtype)
    nearer_first = jax.nn.softmax(jnp.where(unexplained, -jnp.linalg.norm(u, axis=1) / 2, -1e9))
    cone = _directions_holding(u[draw_index(pick[:, 0], nearer_first)], reach, sideways, opening)

    kinds: list[tuple[Array, Any, Any]] = [
        (anywhere, 0.0, _ANY_DIRECTION),
        (axes, 0.0, _ALONG_AN_AXIS),
        (cone, 0.0, _ABOUT_A_FAILURE * unexplained.any()),
    ]
    if size := _BALL_RADIUS.get(dimension):
        kinds.append((2 * (1 + size) / (1 + 2 * size) * anywhere, -1 / reach / (1 + 2 * size), as_float(has_plateau)))
    regions = jnp.vstack([jnp.column_stack([a, jnp.full(len(a), b)]) for a, b, _ in kinds])
    weights = jnp.concatenate([jnp.full(len(a), weight / len(a)) for a, _, weight in kinds])
    # Tests in a cone stay near enough for the surrogate to keep them.
    longest = jnp.clip(kept_radius(dimension) / reach / _BEYOND**2, 1, dimension**0.5)
    tests = [_CORNERWARD * corners, anywhere[: _COUNT // 4] * dimension**0.5, cone * longest ** jnp.sqrt(stretch), axes]
    return Hypotheses(regions, weights, reach), _BEYOND * reach * jnp.clip(jnp.vstack(tests), -1, 1)


def _directions_holding(tips: Array, reach: Array, sideways: Array, opening: Array) -> Array:
    """For each tip, a unit a with a.tip >= reach: towards it at ``opening`` 0, and as far aside as can be at 1."""
    towards = _unit(tips)
    cosine = jnp.minimum(reach / jnp.linalg.norm(tips, axis=1, keepdims=True), 1) ** opening
    aside = _unit(sideways - towards * jnp.sum(sideways * towards, axis=1, keepdims=True))
    return cosine * towards + jnp.sqrt(1 - cosine**2) * aside
