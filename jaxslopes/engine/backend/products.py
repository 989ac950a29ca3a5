"""Products of stacks of small matrices, and of sparse matrices: `vmap` and `segment_sum`, or NumPy and SciPy."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy import sparse

from jaxslopes.engine.backend.arrays import on_numpy
from jaxslopes.engine.backend.stacks import map_levels

# XLA runs a short sum several times faster when it is written out. Longer ones gain nothing.
UNROLL = 6
# NumPy calls BLAS once for each small matrix of a stack. From this many on, one call for all of them is quicker.
MANY_LEVELS = 2_000


def times(left: Float[Array, "levels a q"], right: Float[Array, "levels q b"]) -> Float[Array, "levels a b"]:
    return map_levels(_times, left, right) if on_numpy() else jax.vmap(_matmul)(left, right)


def apply(matrix: Float[Array, "a q"], stack: Float[Array, "levels q b"]) -> Float[Array, "levels a b"]:
    return (
        map_levels(partial(_apply, matrix), stack)
        if on_numpy()
        else jax.vmap(_matmul, (None, 0))(matrix, stack)
    )


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    (levels, a, q), b = left.shape, right.shape[2]
    if q == 1:
        return left * right
    if b == 1 or levels < MANY_LEVELS or not 0 < a * q * b <= 64:
        return np.einsum("iaq,iqb->iab", left, right) if b == 1 else left @ right
    places = np.arange(levels + 1, dtype=np.int32)
    diagonal = sparse.bsr_array((np.ascontiguousarray(left), places[:-1], places), (levels * a, levels * q))
    return (diagonal @ right.reshape(levels * q, b)).reshape(levels, a, b)


def _apply(matrix: Any, stack: np.ndarray) -> np.ndarray:
    levels, q, b = stack.shape
    if q == 1:
        return matrix * stack
    if b == 1:
        return (stack[:, :, 0] @ matrix.T)[:, :, None]
    if levels < MANY_LEVELS or not 0 < q * b <= 16:
        return matrix @ stack
    return (stack.reshape(levels, q * b) @ np.kron(matrix.T, np.eye(b))).reshape(levels, len(matrix), b)


def _matmul(left: Float[Array, "a q"], right: Float[Array, "q b"]) -> Float[Array, "a b"]:
    q = len(right)
    if not 0 < q <= UNROLL:
        return left @ right
    return sum((left[:, j, None] * right[None, j] for j in range(1, q)), left[:, :1] * right[:1])


def column_dots(left: Float[Array, "levels q b"], right: Float[Array, "levels q b"]) -> Float[Array, " b"]:
    return np.einsum("iqb,iqb->b", left, right) if on_numpy() else (left * right).sum(axis=(0, 1))


def sparse_product(
    rows: Int[Array, " m"], columns: Int[Array, " m"], values: Float[Array, " m"], dense: Array, height: int
) -> Float[Array, "height b"]:
    """The matrix with these entries, times `dense`."""
    if on_numpy():
        product = sparse.coo_array((values, (rows, columns)), shape=(height, len(dense))) @ dense
        return product.reshape(height, dense.shape[1])
    return jax.ops.segment_sum(values[:, None] * dense[columns], rows, height)


@dataclass(frozen=True, eq=False)
class Grouped:
    """A term's model matrix: row n holds `Z[n]` in the columns of level `ids[n]`.

    Under JAX, an id of `n_levels` leaves its row out of the sums.
    """

    ids: Int[Array, " size"]
    Z: Float[Array, "size q"]
    n_levels: int

    def times(self, effects: Float[Array, "levels q b"]) -> Float[Array, "size b"]:
        q, b = effects.shape[1:]
        if on_numpy():
            return self._matrices[0] @ effects.reshape(self.n_levels * q, b)
        gathered = effects.at[self.ids].get(mode="clip")
        return sum((self.Z[:, j, None] * gathered[:, j] for j in range(1, q)), self.Z[:, :1] * gathered[:, 0])

    def sums(self, values: Float[Array, "size b"]) -> Float[Array, "levels q b"]:
        """The transpose of `times`."""
        if on_numpy():
            return (self._matrices[1] @ values).reshape(self.n_levels, self.Z.shape[1], values.shape[1])
        return jax.ops.segment_sum(self.Z[:, :, None] * values[:, None, :], self.ids, self.n_levels)

    @cached_property
    def _matrices(self) -> tuple[Any, Any]:
        size, q = self.Z.shape
        kind = np.int32 if max(size, self.n_levels) * q < 2**31 else np.int64
        columns = np.column_stack([self.ids.astype(kind) * q + j for j in range(q)])
        parts = self.Z.ravel(), columns.ravel(), np.arange(0, size * q + 1, q, dtype=kind)
        matrix = sparse.csr_array(parts, shape=(size, self.n_levels * q))
        return matrix, matrix.T
