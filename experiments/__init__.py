"""Examples and benchmarks. Run each from the repository's root: ``python -m experiments.<name>``."""

import jax

jax.config.update("jax_enable_x64", True)
