"""Initial designs."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxrare._core.compilation import compiled
from jaxrare._core.numerics import MANY_INPUTS
from jaxrare._core.settings import Settings
from jaxrare.learning._parts import InitialDesign
from jaxrare.problem._task import Task
from jaxrare.sampling import latin_hypercube

_UNKNOWN_RADIUS = 4.0  # a probability's reliability index, before any run
_LEAST_RADIUS = 2.5  # nearer in, a design shows nothing of the tails
_MOST_WITH_GRADIENTS = 8  # runs. Their gradients already show the main directions
_MOST_FOR_A_SLOPE = 16  # runs. Fewer than the inputs can point the wrong way, but of many inputs few matter
_FULL_WIDTH = 3.5  # inputs. With more, the box shrinks so that its points stay about as far out


class LatinHypercube(Settings, InitialDesign):
    """A maximin Latin hypercube in the box [-w, w]^d of standard space.

    Args:
        size: the number of runs. By default d + 3 up to 16, and at least 4 + d / 2. With ``tail`` it is 5 d, as in the
            papers. With gradients it is 3 + d / 4, and at most 8.
        tail: w = -Phi^-1(tail). By default the points lie about as far out as the event is expected to:
            w = r min(1, sqrt(3.5 / d)), with r = max(2.5, -Phi^-1(alpha)) for a quantile and 4 for a probability.
            With more than 32 inputs there is by default no box, and the points follow the inputs' own distribution.
    """

    size: int | None = None
    tail: float | None = None

    def __post_init__(self) -> None:
        self._require_counts("size", least=3)
        self._require_positive("tail", below=0.5)

    def points(self, key: Array, task: Task) -> Array:
        usual = max(min(task.dimension + 3, _MOST_FOR_A_SLOPE), 4 + task.dimension // 2)
        usual = min(3 + task.dimension // 4, _MOST_WITH_GRADIENTS) if task.gradients else usual
        size = self.size or (5 * task.dimension if self.tail else usual)
        return self._spread(latin_hypercube(key, size, task.dimension), task.level if task.is_quantile else None)

    @compiled
    def _spread(self, unit: Array, alpha: Array | None) -> Array:
        if self.tail:
            return ndtri(self.tail) * (1 - 2 * unit)
        if unit.shape[1] > MANY_INPUTS:
            return ndtri(unit)
        radius = _UNKNOWN_RADIUS if alpha is None else jnp.maximum(-ndtri(alpha), _LEAST_RADIUS)
        return radius * min(1, (_FULL_WIDTH / unit.shape[1]) ** 0.5) * (2 * unit - 1)
