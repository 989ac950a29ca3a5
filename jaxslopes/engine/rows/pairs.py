"""Sums over the rows that share a level of each of two terms."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxslopes.engine.rows.chunks import Chunk, Rows, as_chunk, chunk_rows, fold
from jaxslopes.engine.term import width


def pair_gram(
    rows: Rows, pair: tuple[int, int], features: Callable[[Chunk], Float[Array, "size m"]], m: int
) -> Float[Array, "m m"]:
    """`Σ c cᵀ` over observed pairs of levels, where c is the sum of `features` over a pair's rows."""
    n = len(rows.y)
    first, second = (rows.terms[k] for k in pair)
    keys = first.ids.astype(int) * second.n_levels + second.ids.astype(int)
    keys, order = lax.sort((keys, jnp.arange(n)), num_keys=1, is_stable=False)
    opens = jnp.concatenate([jnp.array([True]), keys[1:] != keys[:-1]])
    size = min(n, chunk_rows(4 * m))

    def step(index: Array, total: tuple[Array, Array]) -> tuple[Array, Array]:
        gram, unfinished = total  # a pair's rows may run on from one chunk into the next
        positions = index * size + jnp.arange(size)
        live, positions = positions < n, jnp.minimum(positions, n - 1)
        chunk = as_chunk(jax.tree.map(lambda array: array[order[positions]], rows), live, index * size)
        run = jnp.cumsum(opens[positions] & live)
        values = jnp.where(live[:, None], features(chunk), 0)
        sums = jax.ops.segment_sum(values, run, size + 1, indices_are_sorted=True).at[0].add(unfinished)
        finished = sums.at[run[-1]].set(0)
        return gram + finished.T @ finished, sums[run[-1]]

    gram, last = lax.fori_loop(0, -(-n // size), step, (jnp.zeros((m, m)), jnp.zeros(m)))
    return gram + jnp.outer(last, last)


def pair_products(rows: Rows, pair: tuple[int, int]) -> Float[Array, "levels other_levels q r"]:
    """`Z_kᵀZ_l` as a dense table, for when one of the terms has few levels."""
    first, second = (rows.terms[k] for k in pair)
    cells, shape = first.n_levels * second.n_levels, (width(first), width(second))

    def visit(total: Array, chunk: Chunk) -> Array:
        left, right = (chunk.ids[k].astype(int) for k in pair)
        keys = jnp.where(chunk.live, left * second.n_levels + right, cells)
        products = chunk.weigh(chunk.Z[pair[0]])[:, :, None] * chunk.Z[pair[1]][:, None, :]
        return total + jax.ops.segment_sum(products, keys, cells)

    sums = fold(visit, jnp.zeros((cells, *shape)), rows, 8 * shape[0] * shape[1])
    return sums.reshape(first.n_levels, second.n_levels, *shape)
