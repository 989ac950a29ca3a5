"""Algebra on small matrices, and on stacks of them with one for each level.

LAPACK spends longer on a call than on a 4 × 4 matrix, so these are elementwise operations, which XLA
runs across all levels at once.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import linalg

# Longer sums than this go to the library: written out, they compile slowly and run no faster.
UNROLL = 6
BATCH_ENTRIES = 2**16


def matmul(left: Float[Array, "a q"], right: Float[Array, "q b"]) -> Float[Array, "a b"]:
    q = len(right)
    if not 0 < q <= UNROLL:
        return left @ right
    return sum((left[:, j, None] * right[None, j] for j in range(1, q)), left[:, :1] * right[:1])


def times(left: Float[Array, "levels a q"], right: Float[Array, "levels q b"]) -> Float[Array, "levels a b"]:
    return jax.vmap(matmul)(left, right)


def apply(matrix: Float[Array, "a q"], stack: Float[Array, "levels q b"]) -> Float[Array, "levels a b"]:
    return jax.vmap(matmul, (None, 0))(matrix, stack)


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


def flat(stack: Float[Array, "levels q columns"]) -> Float[Array, "levels*q columns"]:
    return stack.reshape(stack.shape[0] * stack.shape[1], stack.shape[2])


def gram(stack: Float[Array, "levels q a"], other: Float[Array, "levels q b"]) -> Float[Array, "a b"]:
    """`Σ_i stack[i].T @ other[i]`. Given three axes, XLA would copy the stack to transpose it."""
    if other.shape[2] == 1:
        return (other.ravel() @ flat(stack))[:, None]
    return _in_batches(lambda stack, other: flat(stack).T @ flat(other), stack, other)


def gram_through(left: Float[Array, "levels q q"], stack: Float[Array, "levels q a"]) -> Float[Array, "a a"]:
    """The gram of `left[i] @ stack[i]`, which is never held whole."""

    def part(stack: Array, left: Array) -> Array:
        product = flat(times(left, stack))
        return product.T @ product

    return _in_batches(part, stack, left)


def _in_batches(part: Callable[[Array, Array], Array], stack: Array, other: Array) -> Array:
    """Sums a function that is zero where `other` is, over batches of levels that fit in the cache."""
    levels = len(stack)
    size = max(BATCH_ENTRIES * levels // max(stack.size, 1), 256)
    if levels <= 16 * size:
        return part(stack, other)

    def add(index: Array, total: Array) -> Array:
        start = jnp.minimum(index * size, levels - size)
        fresh = (start + jnp.arange(size) >= index * size)[:, None, None]
        own, others = (lax.dynamic_slice_in_dim(array, start, size) for array in (stack, other))
        return total + part(own, jnp.where(fresh, others, 0))

    return lax.fori_loop(0, -(-levels // size), add, jnp.zeros(jax.eval_shape(part, stack, other).shape))


def outer_sum(stack: Float[Array, "levels q draws"]) -> Float[Array, "q q"]:
    """`Σ_i stack[i] @ stack[i].T`."""
    return jnp.tensordot(stack, stack, axes=((0, 2), (0, 2)))
