"""Spends compile time in proportion to the rows, since a small fit's wait is the compiler's."""

import gc
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax

from jaxslopes.engine.checks import under_transform
from jaxslopes.engine.rows.chunks import Rows
from jaxslopes.engine.term import width

# XLA's options for a CPU. Its older emitters compile in half the time, and their scatter takes four times
# as long. Above level 1, LLVM makes the passes no faster.
OPTIONS: dict[str, dict[str, Any]] = {
    "small": {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0},
    "medium": {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
    },
    "large": {"xla_backend_optimization_level": 1},
}
# In rows times columns: where slower code would lose about as much time as it saves in compiling.
SMALL, MEDIUM = 60_000, 3_000_000
# Our programs are dropped once the process has this share of the memory mappings that Linux allows.
MAPPINGS = 0.5


def compiled(function: Callable[..., Any], rows: Rows, *static: str, given: Any = ()) -> Any:
    """`jax.jit(function)`, for these rows and the other arrays `given`.

    Inside a caller's `jit`, the options are the caller's.
    """
    if under_transform(rows, given):
        return _jit(function, static, None)
    _make_room(jax.tree.structure(rows), tuple(array.shape for array in jax.tree.leaves(rows)))
    entries = len(rows.y) * (rows.X.shape[1] + sum(map(width, rows.terms)))
    return _jit(function, static, "small" if entries < SMALL else "medium" if entries < MEDIUM else "large")


def options(size: str) -> dict[str, Any]:
    return {name: value for name, value in OPTIONS[size].items() if _is_known(name, value)}


@cache
def _is_known(name: str, value: Any) -> bool:
    """XLA's options change between releases, so try each. The older emitters are gone from JAX 0.12."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def _make_room(*model: Any) -> None:
    """Runs once for each new model. A program takes a thousand mappings or so, and XLA aborts when none is left."""
    with suppress(OSError):
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        if used > MAPPINGS * int(Path("/proc/sys/vm/max_map_count").read_text()):
            _jit.cache_clear()
            _make_room.cache_clear()
            gc.collect()


@cache
def _jit(function: Callable[..., Any], static: tuple[str, ...], size: str | None) -> Any:
    # JAX keeps programs for as long as their function lives, so give it one that we can drop.
    return jax.jit(
        partial(function), static_argnames=static, compiler_options=options(size) if size else None
    )
