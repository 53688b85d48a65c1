"""The ``jaxrare`` command. Nothing here imports JAX before a command needs it."""

from jaxrare.cli._main import main

__all__ = ["main"]
