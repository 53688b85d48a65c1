import os

# Tests check values, not speed, and most of their time is compilation: skip LLVM's costlier passes.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture
def compilations():
    """A list that grows by one for every program that XLA compiles during the test."""
    seen = []

    def record(event, _seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(record)
    yield seen
    jax.monitoring.unregister_event_duration_listener(record)
