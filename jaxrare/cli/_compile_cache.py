"""Compiled programs, kept from one command to the next."""

import contextlib
import os
import re
import time
import warnings
from pathlib import Path

_UNREADABLE = "Error reading persistent compilation cache entry for '(.+?)'"
_LARGEST = 2**30  # bytes that the cache may take in the user's home
_DAY = 86_400  # seconds


def use_cache() -> None:
    import jax

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxrare")
        jax.config.update("jax_compilation_cache_dir", str(cache))
        with contextlib.suppress(OSError):
            _trim(cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # a study is many small programs
    warnings.filterwarnings("always", _UNREADABLE)


def drop_torn_entry(warning: str) -> bool:
    """Delete the damaged entry that a warning names, which JAX would never overwrite. False if there is none."""
    import jax

    if not (match := re.match(_UNREADABLE, warning)):
        return False
    try:
        entries = list(Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{match[1]}-*-cache"))
        for entry in entries:
            entry.unlink()
    except OSError:
        return False
    return bool(entries)


def _trim(cache: Path) -> None:
    """Once a day, drop what was used longest ago. JAX's own limit reads the whole folder for each new program."""
    stamp = cache / "trimmed"
    if stamp.exists() and abs(time.time() - stamp.stat().st_mtime) < _DAY:
        return
    stamp.touch()
    entries, size = {entry: entry.stat() for entry in cache.glob("*-cache")}, 0
    for entry in sorted(entries, key=lambda entry: -max(entries[entry].st_atime, entries[entry].st_mtime)):
        if (size := size + entries[entry].st_size) > _LARGEST:
            entry.unlink()
