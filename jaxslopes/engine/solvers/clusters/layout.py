"""Where the entries of a sparse symmetric matrix lie, once its effects are put into blocks of one size and a border.

Pupils stay in their schools and workers in their firms, so what is left of the equations after the largest term is
nearly block diagonal. The border has the effects that are tied to many blocks. If it has all that join any two, the
blocks and the border give an exact factorisation. Otherwise some entries are left `between` blocks.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse

from jaxslopes.engine.backend import Array
from jaxslopes.engine.solvers.clusters import partition

# A cluster has at most the first number of effects, unless one level has more. A block has room for at least the second.
LARGEST, SMALLEST = 256, 32
# Each entry lies in one of these parts.
WITHIN, JOINED, CORNER, BETWEEN = range(4)


class Grouping(NamedTuple):
    """Of the levels that are left once some terms are eliminated, term by term."""

    graph: sparse.csr_array  # how strongly each two are tied
    widths: Int[np.ndarray, " levels"]
    clusters: Int[np.ndarray, " levels"]
    border: Bool[np.ndarray, " levels"]

    def separated(self) -> "Grouping":
        """With a border that leaves nothing between clusters."""
        inner = np.flatnonzero(~self.border)
        border = self.border.copy()
        border[inner] = partition.separator(
            self.graph[inner][:, inner], self.clusters[inner], self.widths[inner]
        )
        return self._replace(border=border)

    @property
    def sizes(self) -> Int[np.ndarray, " clusters"]:
        """The effects in each cluster."""
        return np.bincount(self.clusters, self.widths * ~self.border).astype(int)

    @property
    def block_size(self) -> int:
        return max(int(self.sizes.max()), SMALLEST)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Layout:
    """A position counts through the blocks, with their padding, and then through the border."""

    shape: tuple[int, int, int] = field(metadata={"static": True})  # the blocks, their size, and the border's
    counts: tuple[int, ...] = field(
        metadata={"static": True}
    )  # of the entries in each part, which come in order
    low: Int[Array, " entries"]  # the positions that each entry joins
    high: Int[Array, " entries"]
    positions: Int[Array, " d"]  # of each effect
    effects: Int[Array, " positions"]  # at each position; d for padding
    between: Int[
        Array, "3 both"
    ]  # rows, columns and entries between blocks, in both triangles and row by row

    @property
    def inner(self) -> int:
        """The positions in the blocks."""
        return self.shape[0] * self.shape[1]

    def part(self, which: int) -> slice:
        return slice(sum(self.counts[:which]), sum(self.counts[: which + 1]))

    def slot(self, u: Any, v: Any) -> Int[np.ndarray, "..."]:
        """The entry that joins effects `u ≤ v`. It needs them in NumPy."""
        u, v = np.broadcast_arrays(u, v)
        return self._table[u.ravel(), v.ravel()].reshape(u.shape) if u.size else np.zeros(u.shape, int)

    @cached_property
    def _table(self) -> sparse.csr_array:
        ends = np.sort([self.effects[self.low], self.effects[self.high]], axis=0)
        return sparse.csr_array((np.arange(len(self.low)), tuple(ends)), shape=(len(self.positions),) * 2)


def group(
    incidence: sparse.csr_array, widths: Int[np.ndarray, " levels"], border: Bool[np.ndarray, " levels"]
) -> Grouping:
    """Clusters the levels that are not in this `border`.

    `incidence` counts the rows that each eliminated level shares with each of them. Eliminating a level ties every
    two of those, about as strongly as the product of their counts over its own.
    """
    scaled = sparse.diags_array(np.maximum(incidence.sum(axis=1), 1) ** -0.5) @ incidence
    graph = (scaled.T @ scaled).tocsr()
    inner = np.flatnonzero(~border)
    clusters = np.zeros(len(widths), int)
    clusters[inner] = partition.agglomerate(graph[inner][:, inner], widths[inner], LARGEST)
    return Grouping(graph, widths, clusters, border)


def lay_out(grouping: Grouping) -> Layout:
    """Packs the clusters into blocks, and sorts the entries by the part in which they lie."""
    size = grouping.block_size
    bins = partition.pack(grouping.sizes, size)
    count = int(bins.max()) + 1
    levels = np.repeat(np.arange(len(grouping.widths)), grouping.widths)  # of each effect
    d = len(levels)
    blocks = np.where(grouping.border, count, bins[grouping.clusters])[levels]
    order = np.argsort(blocks, kind="stable")
    firsts = np.searchsorted(blocks[order], np.arange(count + 1))
    positions = np.empty(d, int)
    positions[order] = blocks[order] * size + np.arange(d) - firsts[blocks[order]]
    border = d - int(firsts[-1])
    effects = np.full(count * size + border, d)
    effects[positions] = np.arange(d)

    # Two levels that are tied have an entry for every two of their effects, as has each level with itself.
    members = sparse.csr_array((np.ones(d), (levels, positions)), shape=(len(grouping.widths), len(effects)))
    entries = sparse.triu(members.T @ (grouping.graph + sparse.eye_array(members.shape[0])) @ members)
    low, high = entries.row.astype(int), entries.col.astype(int)
    in_border = low >= count * size, high >= count * size
    parts = np.select([*in_border, low // size == high // size], [CORNER, JOINED, WITHIN], BETWEEN)
    order = np.argsort(parts.astype(np.int8), kind="stable")
    counts = tuple(np.bincount(parts, minlength=4).tolist())
    low, high = low[order], high[order]
    last = np.arange(len(low) - counts[BETWEEN], len(low))
    between = np.hstack([[low[last], high[last], last], [high[last], low[last], last]])
    arrays: Any = low, high, positions, effects, between[:, np.argsort(between[0], kind="stable")]
    return Layout((count, size, border), counts, *arrays)
