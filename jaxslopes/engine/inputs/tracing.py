"""Whether a caller's `jit` or `vmap` has put tracers in place of arrays, whose values then cannot be read."""

from typing import Any

import jax
import numpy as np


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def under_transform(*trees: Any) -> bool:
    """Also true inside a `jit` that has closed over the trees, where any new array is a tracer."""
    return is_traced(trees, jax.device_put(np.int32(0)))
