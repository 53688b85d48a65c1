"""Many seeds in one compiled program."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from jaxrare._numerics import T, as_float
from jaxrare._program import Program
from jaxrare._result import Result
from jaxrare._settings import require_count


def replicate(fn: Callable[[Array], T], key: Array, n: int, *, batch_size: int | None = None) -> T:
    """``jax.vmap(fn)(jax.random.split(key, n))`` in one compiled program, shared among all devices.

    Args:
        batch_size: how many seeds a device works on at a time, which bounds the memory. By default
            1 on a CPU, where a loop is fastest, and 64 on an accelerator.

    >>> replicate(lambda key: jax.random.uniform(key, (2,)), jax.random.key(0), 5).shape
    (5, 2)
    """
    default = 1 if jax.default_backend() == "cpu" else 64
    batch_size = default if batch_size is None else require_count("batch_size", batch_size)
    keys = jax.random.split(key, require_count("n", n))
    return _map_keys(Program.trace(fn, keys[0]), keys, batch_size, min(jax.local_device_count(), len(keys)))


@partial(jax.jit, static_argnums=(2, 3))
def _map_keys(program: Program, keys: Array, batch_size: int, devices: int) -> Any:
    count = len(keys)
    batch_size = min(batch_size, -(-count // devices))
    # Repeating keys to fill the last batch avoids compiling the program again for a remainder.
    keys = keys[jnp.arange(count + -count % (devices * batch_size)) % count]

    def on_device(program: Program, keys: Array) -> Any:
        return lax.map(program, keys, batch_size=batch_size if batch_size > 1 else None)

    if devices > 1:
        mesh, split = Mesh(np.array(jax.local_devices()[:devices]), ("seeds",)), PartitionSpec("seeds")
        on_device = jax.shard_map(
            on_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
        )
    return jax.tree.map(lambda leaf: leaf[:count], on_device(program, keys))


def summarise(
    results: Result, *, reference: ArrayLike | None = None, scale: ArrayLike | None = None
) -> dict[str, Array]:
    """The papers' statistics over the first axis of a batch of results. A run with no estimate makes them NaN.

    Returns:
        ``converged`` (the share), ``mean_calls``, ``mean_iterations``, ``mean_estimate`` and ``cov`` (the
        estimates' sd over ``scale``). With a reference also ``mean_error`` and ``median_half_width``,
        both over ``scale``, and the intervals' ``coverage``.

    Args:
        scale: by default the size of the mean estimate for ``cov``, and of the reference for the rest.
            For a quantile the papers use the output's sd.
    """
    if not jnp.ndim(results.estimate):
        raise ValueError("summarise takes a batch of results, as replicate or vmap returns")
    estimate, (low, high) = results.estimate, jnp.moveaxis(results.interval, -1, 0)
    counts = {"converged": results.converged, "mean_calls": results.calls, "mean_iterations": results.iterations}
    summary = {name: as_float(values).mean(axis=0) for name, values in (counts | {"mean_estimate": estimate}).items()}
    summary["cov"] = estimate.std(axis=0, ddof=1) / (jnp.abs(summary["mean_estimate"]) if scale is None else scale)
    if reference is not None:
        unit = jnp.abs(reference) if scale is None else scale
        summary["mean_error"] = jnp.abs(estimate - reference).mean(axis=0) / unit
        summary["median_half_width"] = jnp.median(high - low, axis=0) / 2 / unit
        summary["coverage"] = as_float((low <= reference) & (reference <= high)).mean(axis=0)
    return summary
