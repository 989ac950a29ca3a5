"""Sums over the rows that share a level of each of two terms."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
from jaxtyping import Float, Int

from jaxslopes.engine.backend import Array, Chunk, Grouped, fold, fori_loop, put, xp
from jaxslopes.engine.backend.chunks import as_chunk, chunk_rows
from jaxslopes.engine.backend.passes import regrouped
from jaxslopes.engine.term import Rows, width


def all_pairs(rows: Rows, k: int, other: int) -> tuple[Int[Array, " rows"], int]:
    """Each row's cell in the table of all pairs of levels, and the number of cells."""
    first, second = rows.terms[k], rows.terms[other]
    return first.ids.astype(int) * second.n_levels + second.ids.astype(int), first.n_levels * second.n_levels


def pair_products(
    rows: Rows, pair: tuple[int, int], ids: Int[Array, " rows"], count: int
) -> Float[Array, "count q r"]:
    first, second = (rows.terms[k] for k in pair)
    by_pair = regrouped(rows, (replace(first, ids=ids, n_levels=count), second))
    return fold(_visit, by_pair, 8 * width(first) * width(second), {})[0][0]


def _visit(chunk: Chunk, _: Any) -> tuple[dict, None]:
    return {0: chunk.terms[0].sums(chunk.weigh(chunk.terms[1].Z))}, None


def pair_gram(
    rows: Rows, pair: tuple[int, int], features: Callable[[Chunk], Float[Array, "size m"]], m: int
) -> Float[Array, "m m"]:
    """`Σ c cᵀ` over observed pairs of levels, where c is the sum of `features` over a pair's rows."""
    n, keys, rows = len(rows.y), all_pairs(rows, *pair)[0], rows._replace(place=None)
    order, size = xp.argsort(keys, stable=False), min(n, chunk_rows(4 * m))
    opens = xp.concatenate([xp.array([True]), xp.diff(keys[order]) != 0])

    def step(index: Array, total: tuple[Array, Array]) -> tuple[Array, Array]:
        gram, unfinished = total  # a pair's rows may run on from one chunk into the next
        positions = index * size + xp.arange(size)
        live, positions = positions < n, xp.minimum(positions, n - 1)
        chunk = as_chunk(jax.tree.map(lambda array: array[order[positions]], rows), xp.ones(size, bool), 0)
        run = xp.cumsum(opens[positions] & live)
        sums = Grouped(run, live[:, None].astype(float), size + 1).sums(features(chunk))[:, 0]
        sums = put(sums, 0, sums[0] + unfinished)
        last = sums[run[-1]].copy()
        finished = put(sums, run[-1], 0)
        return gram + finished.T @ finished, last

    gram, last = fori_loop(0, -(-n // size), step, (xp.zeros((m, m)), xp.zeros(m)))
    return gram + xp.outer(last, last)
