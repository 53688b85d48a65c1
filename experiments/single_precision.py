"""What the default method loses in float32. ``experiments.default_method`` has the same rows in float64."""

import jax

from experiments._harness import arguments
from experiments.default_method import papers

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", False)
    options = arguments(__doc__, ["all"], 10)
    options.seeds = options.seeds or 10
    options.only = (
        options.only if any(options.only) else ["probability, " + name for name in ("single", "four", "canti")]
    )
    papers("float32", options)
