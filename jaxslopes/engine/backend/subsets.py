"""Costly work that only some rows need."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxslopes.engine.backend.arrays import on_numpy, xp
from jaxslopes.engine.backend.loops import when


def in_rows(
    wanted: Bool[Array, " rows"], size: int, compute: Callable[..., Sequence[Array]], *given: Array
) -> Float[Array, "size rows"]:
    """The `size` results of `compute(*given)` in the rows that are wanted, and zeros in the others.

    Each of `given` is a number or has an entry for each row. NumPy computes only the rows that are wanted, and JAX
    computes all of them unless none is.
    """
    found: Any = xp.zeros((size, len(wanted)))
    if not on_numpy():
        return when(wanted.any(), lambda: xp.where(wanted[None], xp.stack(compute(*given)), 0), found)
    if wanted.any():
        found[:, wanted] = compute(*(each[wanted] if np.ndim(each) else each for each in given))
    return found
