"""Compiles small problems quickly, since their wait is the compiler's and not the arithmetic's."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxslopes.engine.checks import is_traced
from jaxslopes.engine.passes.rows import Rows
from jaxslopes.engine.term import width

QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}
# Below this many rows times columns, unoptimised code loses less time than optimising it would take.
SMALL = 60_000


def compiled(function: Callable[..., Any], rows: Rows, *static: str) -> Callable[..., Any]:
    """`jax.jit(function)`, for use on these rows. Inside a caller's `jit`, the options are the caller's."""
    columns = rows.X.shape[1] + sum(map(width, rows.terms))
    quick = len(rows.y) * columns < SMALL and not is_traced(rows, jax.device_put(np.int32(0)))

    def call(*arguments: Any) -> Any:
        return _jit(function, static, quick and not is_traced(arguments))(*arguments)

    return call


@cache
def quick_options() -> dict[str, Any] | None:
    """XLA's options change between releases, so try them."""
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: 0).lower().compile(QUICK)
    except jax.errors.JaxRuntimeError:
        return None
    return QUICK


@cache
def _jit(function: Callable[..., Any], static: tuple[str, ...], quick: bool) -> Callable[..., Any]:
    return jax.jit(function, static_argnames=static, compiler_options=quick_options() if quick else None)
