"""The products that eliminate one term level by level, for each layout of its entries with later effects.

B stands for those entries, or for anything with their pattern. It has q rows for each level.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

from jaxtyping import Float

from jaxslopes.engine.backend import (
    Array,
    Grouped,
    Ragged,
    add_at,
    map_levels,
    put,
    sparse_product,
    times,
    xp,
)
from jaxslopes.engine.levels.small import flat, post_multiply, symmetric
from jaxslopes.engine.solvers.direct.sparsity import Edges


class Table(NamedTuple):
    """B in full. The later effects are the dense block."""

    values: Float[Array, "levels q d"]

    def scaled(self, blocks: Float[Array, "levels q q"]) -> "Table":
        """B, with each level's rows multiplied on the left by its block."""
        return Table(times(blocks, self.values))

    def times(self, later: Float[Array, "d b"]) -> Float[Array, "levels q b"]:
        """`B @ later`."""
        return post_multiply(self.values, later)

    def transposed(self, own: Float[Array, "levels q b"]) -> Float[Array, "d b"]:
        """`Bᵀ @ own`."""
        return flat(self.values).T @ flat(own)

    def subtract_gram(self, entries: Float[Array, " slots"]) -> Float[Array, " slots"]:
        """Takes `BᵀB` from the stored entries, which may be overwritten."""
        gram = xp.triu(self.transposed(self.values)).ravel()
        last = slice(len(entries) - len(gram), None)
        return put(entries, last, entries[last] - gram)

    def through(
        self, inverse: Float[Array, " slots"], wanted: bool
    ) -> tuple["Table", Float[Array, "levels q q"]]:
        """`BQ` on B's pattern and the diagonal blocks of `BQBᵀ`, for a symmetric Q stored like the entries.

        The first may be None unless it is `wanted`.
        """
        d = self.values.shape[2]
        product = self.times(symmetric(inverse[len(inverse) - d * d :].reshape(d, d)))
        return Table(product), times(product, self.values.mT)


@dataclass(frozen=True, eq=False)
class Sparse:
    """B as a column of q values for each edge. The methods are `Table`'s."""

    values: Float[Array, "edges q"]
    edges: Edges
    shape: tuple[int, int]  # the levels, and the later effects

    def scaled(self, blocks: Float[Array, "levels q q"]) -> "Sparse":
        def products(levels: Array, values: Array) -> Array:
            return times(xp.take(blocks, levels, axis=0), values[:, :, None])[:, :, 0]

        return replace(self, values=map_levels(products, self.edges.levels, self.values))

    def times(self, later: Float[Array, "later b"]) -> Float[Array, "levels q b"]:
        return self._matrix.times(later)

    def transposed(self, own: Float[Array, "levels q b"]) -> Float[Array, "later b"]:
        return self._matrix.sums(own)

    def subtract_gram(self, entries: Float[Array, " slots"]) -> Float[Array, " slots"]:
        negative = -self.values

        def products(left: Array, right: Array) -> Array:
            return xp.einsum("nq,nq->n", xp.take(negative, left, axis=0), xp.take(self.values, right, axis=0))

        return add_at(entries, self.edges.slots, map_levels(products, self.edges.left, self.edges.right))

    def through(
        self, inverse: Float[Array, " slots"], wanted: bool
    ) -> tuple["Sparse | None", Float[Array, "levels q q"]]:
        levels, _, left, right, slots, diagonal = self.edges
        count = len(self.values)
        # Q is this triangle plus its transpose.
        triangle = map_levels(partial(xp.take, inverse, mode="clip"), slots)
        triangle = put(triangle, diagonal, triangle[diagonal] / 2)
        upper = sparse_product(left, right, triangle, self.values, count)
        half = Grouped(levels, upper, self.shape[0]).sums(self.values)
        if not wanted:
            return None, half + half.mT
        lower = sparse_product(right, left, triangle, self.values, count)
        return replace(self, values=upper + lower), half + half.mT

    def triplets(self) -> tuple[Array, Array, Array]:
        """The rows, columns and values of B's entries."""
        q = self.values.shape[1]
        rows = xp.stack([self.edges.levels * q + j for j in range(q)], axis=1)
        return rows.ravel(), xp.repeat(self.edges.later, q), self.values.ravel()

    @cached_property
    def _matrix(self) -> Ragged:
        return Ragged(self.values, self.edges.levels, self.edges.later, self.shape)
