"""Algebra on one small matrix, written to be fast under `vmap`.

LAPACK spends longer on a call than on a 4 × 4 matrix, so these are elementwise operations, which XLA
runs across all levels at once.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxslopes.engine.blocks import linalg

# Longer sums than this go to the library: written out, they compile slowly and run no faster.
UNROLL = 6


def matmul(left: Float[Array, "a q"], right: Float[Array, "q b"]) -> Float[Array, "a b"]:
    q = len(right)
    if not 0 < q <= UNROLL:
        return left @ right
    return sum((left[:, j, None] * right[None, j] for j in range(1, q)), left[:, :1] * right[:1])


def inverse_cholesky(matrix: Float[Array, "q q"]) -> Float[Array, "q q"]:
    """Lower-triangular C with `C @ matrix @ C.T = I`, for a positive definite matrix."""
    q = len(matrix)
    if q == 1:
        return lax.rsqrt(matrix)
    if q == 2:
        a, b, d = matrix[0, 0], matrix[1, 0], matrix[1, 1]
        last = lax.rsqrt(d - b * b / a)
        return jnp.array([[lax.rsqrt(a), 0], [-last * b / a, last]])
    row = jnp.arange(q)[:, None]

    def eliminate(j: Array, both: Array) -> Array:
        pivot_row = both[j, None] * lax.rsqrt(both[j, j])
        return jnp.where(
            row == j, pivot_row, both - jnp.where(row > j, pivot_row[0, :q, None], 0) * pivot_row
        )

    return lax.fori_loop(0, q, eliminate, jnp.hstack([matrix, jnp.eye(q)]))[:, q:]


def spectral(matrix: Float[Array, "q q"], free: Bool[np.ndarray, "q q"], power: float) -> Float[Array, "q q"]:
    """A power of the nearest positive semidefinite matrix that is zero outside the blocks `free`."""
    if free.sum() == len(free):
        return jnp.diag(jnp.maximum(jnp.diagonal(matrix), 0) ** power)
    values, vectors = linalg.eigh(jnp.where(free, matrix, 0))
    return jnp.where(free, (vectors * jnp.maximum(values, 0)[None] ** power) @ vectors.T, 0)


def gram(stack: Float[Array, "levels q a"], other: Float[Array, "levels q b"]) -> Float[Array, "a b"]:
    """`Σ_i stack[i].T @ other[i]`."""
    return jnp.tensordot(stack, other, axes=((0, 1), (0, 1)))


def outer_sum(stack: Float[Array, "levels q draws"]) -> Float[Array, "q q"]:
    """`Σ_i stack[i] @ stack[i].T`."""
    return jnp.tensordot(stack, stack, axes=((0, 2), (0, 2)))
