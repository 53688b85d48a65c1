"""Models outside JAX: Python functions, executables, and runs made by hand. The names are exported from `jaxrare`."""
