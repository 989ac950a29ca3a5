"""Sums over the rows that share a level of each of two terms."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
from jaxtyping import Float, Int

from jaxslopes.engine.backend import Array, Chunk, Grouped, fold, fori_loop, put, xp
from jaxslopes.engine.backend.chunks import as_chunk, chunk_rows
from jaxslopes.engine.backend.passes import regrouped
from jaxslopes.engine.inputs.term import Rows, width


def all_pairs(rows: Rows, k: int, other: int) -> tuple[Int[Array, " rows"], int]:
    """Each row's cell in the table of all pairs of levels, and the number of cells."""
    first = rows.terms[k]
    second = rows.terms[other]
    cells = first.ids.astype(int) * second.n_levels + second.ids.astype(int)
    return cells, first.n_levels * second.n_levels


def pair_products(
    rows: Rows, pair: tuple[int, int], ids: Int[Array, " rows"], count: int
) -> Float[Array, "count q r"]:
    """`Z_kᵀZ_l` for each of `count` pairs of levels, where `ids` says which pair each row has."""
    first, second = (rows.terms[k] for k in pair)
    by_pair = regrouped(rows, (replace(first, ids=ids, n_levels=count), second))
    sums, _ = fold(_visit, by_pair, 8 * width(first) * width(second), {})
    return sums[0]


def _visit(chunk: Chunk, _: Any) -> tuple[dict, None]:
    first, second = chunk.terms
    return {0: first.sums(chunk.weigh(second.Z))}, None


def pair_gram(
    rows: Rows, pair: tuple[int, int], features: Callable[[Chunk], Float[Array, "size m"]], m: int
) -> Float[Array, "m m"]:
    """`Σ c cᵀ` over observed pairs of levels, where c is the sum of `features` over a pair's rows."""
    n = len(rows.y)
    size = min(n, chunk_rows(4 * m))
    cells, _ = all_pairs(rows, *pair)
    rows = rows._replace(place=None)
    order = xp.argsort(cells, stable=False)
    opens_pair = xp.concatenate([xp.array([True]), xp.diff(cells[order]) != 0])

    def step(index: Array, total: tuple[Array, Array]) -> tuple[Array, Array]:
        gram, unfinished = total  # a pair's rows may run on from one chunk into the next
        positions = index * size + xp.arange(size)
        live = positions < n
        positions = xp.minimum(positions, n - 1)
        part = jax.tree.map(lambda array: array[order[positions]], rows)
        chunk = as_chunk(part, xp.ones(size, bool), 0)
        run = xp.cumsum(opens_pair[positions] & live)
        sums = Grouped(run, live[:, None].astype(float), size + 1).sums(features(chunk))[:, 0]
        sums = put(sums, 0, sums[0] + unfinished)
        last = sums[run[-1]].copy()
        finished = put(sums, run[-1], 0)
        return gram + finished.T @ finished, last

    n_chunks = -(-n // size)
    gram, last = fori_loop(0, n_chunks, step, (xp.zeros((m, m)), xp.zeros(m)))
    return gram + xp.outer(last, last)
