"""Test problems with reference values. Each function returns a `Benchmark`."""

from jaxrare.benchmarks._papers import (
    Benchmark,
    borehole,
    cantilever,
    damped_oscillator,
    four_branch,
    oscillator,
    short_column,
    single_region,
)

__all__ = [
    "Benchmark",
    "borehole",
    "cantilever",
    "damped_oscillator",
    "four_branch",
    "oscillator",
    "short_column",
    "single_region",
]
