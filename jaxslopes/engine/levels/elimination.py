"""The products that eliminate one term level by level, for each layout of its entries with later effects.

B stands for those entries, or for anything with their pattern. It has q rows for each level.
"""

from typing import NamedTuple

from jaxtyping import Float

from jaxslopes.engine.backend import Array, Grouped, add_at, put, sparse_product, times, xp
from jaxslopes.engine.levels.small import flat, post_multiply, symmetric
from jaxslopes.engine.levels.sparsity import Edges


class Table(NamedTuple):
    """B in full. The later effects are the dense block."""

    values: Float[Array, "levels q d"]

    def scaled(self, blocks: Float[Array, "levels q q"]) -> "Table":
        return Table(times(blocks, self.values))

    def times(self, later: Float[Array, "d b"]) -> Float[Array, "levels q b"]:
        return post_multiply(self.values, later)

    def transposed(self, own: Float[Array, "levels q b"]) -> Float[Array, "d b"]:
        return flat(self.values).T @ flat(own)

    def subtract_gram(self, entries: Float[Array, " slots"]) -> Float[Array, " slots"]:
        """Takes `BᵀB` from the stored entries, which may be overwritten."""
        gram = xp.triu(self.transposed(self.values)).ravel()
        last = slice(len(entries) - len(gram), None)
        return put(entries, last, entries[last] - gram)

    def through(self, inverse: Float[Array, " slots"]) -> tuple["Table", Float[Array, "levels q q"]]:
        """For a symmetric Q stored like the entries: `BQ` on B's pattern, and the diagonal blocks of `BQBᵀ`."""
        d = self.values.shape[2]
        product = self.times(symmetric(inverse[len(inverse) - d * d :].reshape(d, d)))
        return Table(product), times(product, self.values.mT)

    def triplets(self) -> tuple[Array, Array, Array]:
        """Rows, columns and values."""
        return *xp.divmod(xp.arange(self.values.size), max(self.values.shape[2], 1)), self.values.ravel()


class Sparse(NamedTuple):
    """B as a column of q values for each edge. The methods are `Table`'s."""

    values: Float[Array, "edges q"]
    edges: Edges
    shape: tuple[int, int]  # the levels, and the later effects

    def scaled(self, blocks: Float[Array, "levels q q"]) -> "Sparse":
        return self._replace(
            values=times(xp.take(blocks, self.edges.levels, axis=0), self.values[:, :, None])[:, :, 0]
        )

    def times(self, later: Float[Array, "later b"]) -> Float[Array, "levels q b"]:
        levels, q = self.shape[0], self.values.shape[1]
        return sparse_product(*self.triplets(), later, levels * q).reshape(levels, q, later.shape[1])

    def transposed(self, own: Float[Array, "levels q b"]) -> Float[Array, "later b"]:
        rows, columns, values = self.triplets()
        return sparse_product(columns, rows, values, flat(own), self.shape[1])

    def subtract_gram(self, entries: Float[Array, " slots"]) -> Float[Array, " slots"]:
        left, right = (
            xp.take(each, end, axis=0)
            for each, end in ((-self.values, self.edges.left), (self.values, self.edges.right))
        )
        return add_at(entries, self.edges.slots, xp.einsum("nq,nq->n", left, right))

    def through(self, inverse: Float[Array, " slots"]) -> tuple["Sparse", Float[Array, "levels q q"]]:
        (levels, _, left, right, slots), count = self.edges, len(self.values)
        Q = inverse[slots]
        product = sparse_product(left, right, Q, self.values, count)
        product = product + sparse_product(right, left, xp.where(left < right, Q, 0), self.values, count)
        return self._replace(values=product), Grouped(levels, product, self.shape[0]).sums(self.values)

    def triplets(self) -> tuple[Array, Array, Array]:
        q = self.values.shape[1]
        rows = xp.stack([self.edges.levels * q + j for j in range(q)], axis=1)
        return rows.ravel(), xp.repeat(self.edges.later, q), self.values.ravel()
