"""Random fields, by their Karhunen-Loève expansion."""

import warnings
from bisect import bisect_left
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike

from jaxrare._core.numerics import epsilon, is_traced
from jaxrare._core.settings import require_count
from jaxrare.inputs._recognise import namespace, numbers
from jaxrare.problem._problem import Field, checked_law

_MOST_POINTS = 10_000  # the eigendecomposition is dense: n^2 in memory and n^3 in time
_SAME_EIGENVALUE = 1e-6  # the relative gap below which two count as one, since their eigenvectors are ill-conditioned
_SLIGHT_LOSS, _UNEVEN = 0.02, 10  # of the variance: a point may lose this share, or this multiple of the mean loss


@jax.tree_util.register_pytree_node_class
class RandomField(Field):
    """A quantity that varies at random in space or time. The model gets its values at ``points``, shape (n,).

    ::

        z = sum_k sqrt(lambda_k) phi_k u_k,    x = F^-1(Phi(z))

    lambda_k and phi_k are the leading eigenvalues and eigenvectors of the kernel's correlation matrix on the points,
    and F is the marginal. Each term takes one standard normal u_k.

    Args:
        kernel: a tinygp kernel, for the correlation of z.
        points: shape (n,) or (n, coordinates).
        marginal: the distribution at each point, scalar or of shape (n,). It sets the variance. By default the field is
            Gaussian, with a mean of 0 and the kernel's own variance.
        share: keep the fewest terms that hold this share of the variance of z at every point.
        terms: keep so many instead. A kernel with traced parameters needs it.

    Attributes:
        modes: (n, terms), the columns sqrt(lambda_k) phi_k.

    >>> import tinygp
    >>> field = RandomField(tinygp.kernels.Matern52(0.3), np.linspace(0, 1, 200), dist.LogNormal(0, 0.2))
    >>> field.shape, field.terms
    ((200,), 8)
    """

    points: Any
    marginal: Any
    modes: Any

    def __init__(
        self, kernel: Any, points: ArrayLike, marginal: Any = None, *, share: float = 0.99, terms: int | None = None
    ) -> None:
        self.points = numbers(points)
        if self.points.ndim not in (1, 2) or not 2 <= len(self.points) <= _MOST_POINTS:
            raise ValueError(
                f"points must have the shape (n,) or (n, coordinates), with n from 2 to {_MOST_POINTS}, not "
                f"{self.points.shape}. For a finer mesh, let the model interpolate"
            )
        if not callable(kernel) or isinstance(kernel, type):
            raise TypeError(f"kernel must be a tinygp kernel, such as tinygp.kernels.Matern52(0.3), not {kernel!r}")
        if not 0 < share <= 1:
            raise ValueError(f"share must be above 0 and at most 1, not {share}")
        if terms is not None:
            require_count("terms", terms, 1, len(self.points))
        with jax.ensure_compile_time_eval():
            covariance = numbers(kernel(self.points, self.points))
        sd = namespace(covariance).sqrt(covariance.diagonal())
        if not is_traced(sd) and not (np.isfinite(covariance).all() and sd.min() > 0):
            raise ValueError("the kernel must be finite on the points, with a positive variance at each")
        self.modes = _leading_modes(covariance / sd / sd[:, None], share, terms)
        if terms and not is_traced(self.modes):
            _warn_if_uneven(self.modes)
        self.marginal, shape = checked_law("the marginal", dist.Normal(0.0, sd) if marginal is None else marginal)
        if shape not in ((), self.shape):
            raise ValueError(f"the marginal must be scalar or of shape {self.shape}, one for each point, not {shape}")

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.modes.shape[-2:-1]

    @property
    def terms(self) -> int:
        """The number of standard normals that the field takes."""
        return self.modes.shape[-1]

    @property
    def share(self) -> Any:
        """The share of the variance of z that the terms hold, at the point where it is least."""
        return (self.modes**2).sum(axis=-1).min(axis=-1)

    def __repr__(self) -> str:
        return f"RandomField({self.shape[0]} points, {self.terms} terms)"

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.points, self.marginal, self.modes), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Any, ...]) -> Self:
        field = object.__new__(cls)
        field.points, field.marginal, field.modes = children
        return field


def _leading_modes(correlation: Any, share: float, terms: int | None) -> Any:
    xp = namespace(correlation)
    if xp is jnp and terms is None:
        raise ValueError("the kernel or the points are traced, so a share cannot set the number of terms. Give terms")
    correlation = correlation.astype(float) if xp is np else correlation
    values, vectors = (part[..., ::-1] for part in xp.linalg.eigh(correlation))
    rounding = epsilon() + 100 * np.finfo(values.dtype).eps
    is_first = xp.append(True, -xp.diff(values) > _SAME_EIGENVALUE * values[1:] + rounding * values[0])  # of equal ones
    if xp is np:
        if values[-1] < -(epsilon() ** 0.5) * values[0]:
            raise ValueError(
                "the kernel is not positive definite on these points. tinygp's Matern kernels measure distance in "
                "the L1 norm unless they are given distance=tinygp.kernels.L2Distance()"
            )
        rank = int(np.sum(values > 100 * epsilon() * values[0]))
        if terms is not None and terms > rank:
            raise ValueError(f"the kernel has only {rank} terms above rounding error on these points, not {terms}")

        def least_share(count: int) -> float:
            return np.einsum("ik,ik,k->i", vectors[:, :count], vectors[:, :count], values[:count]).min()

        counts = [*np.flatnonzero(is_first[:rank])[1:], rank]  # equal eigenvalues are kept together
        terms = terms or int(counts[bisect_left(counts[:-1], share, key=least_share)])
    return numbers(_canonical(vectors, is_first, terms) * xp.sqrt(values[:terms]))


def _canonical(vectors: Any, is_first: Any, terms: Any) -> Any:
    """The leading eigenvectors, the same on every machine.

    The sign of each is arbitrary, and so is the basis where an eigenvalue repeats, as on a square or a ring. So fixed
    probes are projected on each eigenspace and made orthonormal.
    """
    xp, size = namespace(vectors), len(vectors)
    spaces = xp.cumsum(is_first)
    places = np.arange(terms) - xp.searchsorted(spaces, spaces[:terms])
    # RandomState's stream is frozen.
    probes = np.vstack([np.cos(np.arange(size) ** 2), np.random.RandomState(0).normal(size=(terms - 1, size))])
    turn, triangle = xp.linalg.qr((xp.asarray(probes)[places] @ vectors).T * (spaces[:, None] == spaces[:terms]))
    return vectors @ (turn * xp.sign(triangle.diagonal()))


def _warn_if_uneven(modes: np.ndarray) -> None:
    """The leading terms describe where the points are dense, and may say little of the rest."""
    lost = 1 - (modes**2).sum(axis=1)
    if lost.max() > max(_SLIGHT_LOSS, _UNEVEN * lost.mean()):
        warnings.warn(
            f"The field's {modes.shape[1]} terms keep only {1 - lost.max():.0%} of its variance at point "
            f"{lost.argmax()}, so extremes there come out too rare. Give more terms, or a share",
            stacklevel=3,
        )
