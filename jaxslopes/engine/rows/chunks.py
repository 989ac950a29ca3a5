"""The observations, and the loop that visits them a chunk at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec
from jaxtyping import Bool, Float, Real, UInt32

from jaxslopes.engine.term import Term

Total = TypeVar("Total")

# The most float64 temporaries that a chunk may need. It bounds memory whatever the row count.
CHUNK_ENTRIES = 2**22
# A CPU wants chunks that stay in its cache. A GPU wants enough rows to fill it, and few kernel launches.
ACCELERATOR_FACTOR = 16


@jax.tree_util.register_static
@dataclass(frozen=True)
class Shards:
    """The mesh axes along which the rows are split."""

    mesh: Any
    axis: str | tuple[str, ...]


class Rows(NamedTuple):
    """The caller's arrays, in the caller's units and dtypes."""

    y: Real[Array, " rows"]
    X: Real[Array, "rows p"]
    terms: tuple[Term, ...]
    weights: Real[Array, " rows"] | None
    shards: Shards | None = None


class Chunk(NamedTuple):
    """Some rows, in float64."""

    y: Float[Array, " size"]
    X: Float[Array, "size p"]
    Z: tuple[Float[Array, "size q"], ...]
    ids: tuple[UInt32[Array, " size"], ...]
    weights: Float[Array, " size"] | None
    live: Bool[Array, " size"]  # false for a row that an earlier chunk has covered
    valid: Bool[Array, " size"]  # every id is in range and the weight is not negative
    start: Array  # the position of the first row

    def weigh(self, values: Float[Array, " size *columns"]) -> Float[Array, " size *columns"]:
        if self.weights is None:
            return values
        return values * self.weights.reshape(-1, *[1] * (values.ndim - 1))

    def add_by_level(
        self, k: int, total: Float[Array, " levels *entries"], values: Float[Array, " size *entries"]
    ) -> Float[Array, " levels *entries"]:
        """Sums the live rows by term k's levels.

        XLA folds the addition into the scatter, so a chunk costs its rows and not the levels.
        """
        ids = jnp.where(self.live, self.ids[k], jnp.uint32(len(total)))
        return total + jax.ops.segment_sum(values, ids, len(total))


def fold(visit: Callable[..., Total], total: Total, rows: Rows, entries_per_row: int, *given: Any) -> Total:
    """Accumulates `total = visit(total, chunk, *given)` over all rows.

    `total` must start at zero and be a sum: each device visits its own rows, and their totals are added.
    Arrays must reach `visit` through `given`, since `shard_map` cannot use those of a closure.
    """

    def over(own: Rows, total: Total, given: tuple[Any, ...], first: Array | int) -> Total:
        return _fold(lambda total, chunk: visit(total, chunk, *given), total, own, entries_per_row, first)

    if rows.shards is None:
        return over(rows, total, given, 0)
    mesh, axis, whole = rows.shards.mesh, rows.shards.axis, PartitionSpec()

    def on_each(own: Rows, total: Total, given: tuple[Any, ...]) -> Total:
        return lax.psum(over(own, total, given, lax.axis_index(axis) * len(own.y)), axis)

    specs = PartitionSpec(axis), whole, whole
    return jax.shard_map(on_each, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)(
        rows, total, given
    )


def _fold(
    visit: Callable[[Total, Chunk], Total], total: Total, rows: Rows, entries_per_row: int, first: Array | int
) -> Total:
    n = len(rows.y)
    count = -(-n // chunk_rows(entries_per_row))
    size = -(-n // count)

    def step(index: Array, total: Total) -> Total:
        # Padding would copy the data, so the last chunk overlaps its neighbour instead.
        start = jnp.minimum(index * size, n - size)
        part = jax.tree.map(
            lambda array: lax.dynamic_slice_in_dim(array, start, size, allow_negative_indices=False), rows
        )
        live = jnp.ones(size, bool) if count * size == n else start + jnp.arange(size) >= index * size
        return visit(total, as_chunk(part, live, first + start))

    return lax.fori_loop(0, count, step, total)


def chunk_rows(entries_per_row: int) -> int:
    entries = CHUNK_ENTRIES * (1 if jax.default_backend() == "cpu" else ACCELERATOR_FACTOR)
    return max(entries // entries_per_row, 1)


def as_chunk(rows: Rows, live: Bool[Array, " size"], start: Array) -> Chunk:
    X = rows.X.astype(float)
    weights = None if rows.weights is None else rows.weights.astype(float)
    valid = jnp.ones_like(live) if weights is None else weights >= 0
    columns, codes = [], []
    for term in rows.terms:
        columns.append(term.Z.astype(float) if term.columns is None else pick(X, term.columns))
        ids = term.ids.astype(jnp.uint32)
        valid &= (term.ids >= 0) & (ids < term.n_levels) & (ids.astype(term.ids.dtype) == term.ids)
        codes.append(ids)
    return Chunk(rows.y.astype(float), X, tuple(columns), tuple(codes), weights, live, valid, start)


def pick(X: Float[Array, "size p"], columns: tuple[int, ...]) -> Float[Array, "size q"]:
    """`X[:, columns]`, as a slice where it can be: XLA fuses a slice and materialises a gather."""
    first = columns[0] if columns else 0
    if columns == tuple(range(first, first + len(columns))):
        return X[:, first : first + len(columns)]
    return X[:, np.array(columns)]
