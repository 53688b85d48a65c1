"""The base of the package's pytrees."""

import equinox as eqx


class Module(eqx.Module):
    """An equinox module with Python's own bound methods.

    Equinox's are pytrees that hash by their arrays, so ``jax.jit(surrogate.predict)`` would raise.
    """

    __getattribute__ = object.__getattribute__
