"""JAX's settings for a process of our own. They are defaults, which the user's environment overrides."""

import os
from contextlib import suppress
from pathlib import Path

# Beyond this many, more CPU devices repeat the work on levels and gain little on the rows.
MAX_CPU_DEVICES = 8


def configure(all_devices: bool) -> None:
    """Call it before JAX is imported."""
    if all_devices:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(min(cores, MAX_CPU_DEVICES)))
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with suppress(OSError, RuntimeError):  # without a folder to write in, go without a cache
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxslopes"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
                os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
                # On each hit, jaxlib 0.8 logs an error that the CPU lacks "+prefer-no-gather", only a hint
                # to its compiler. Real errors still arrive as exceptions.
                os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
