"""The pass made once: sums of products of columns, overall and by level."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxslopes.engine.rows.chunks import Chunk, Rows, fold, pick
from jaxslopes.engine.term import width

# ZᵀZ is summed in at most this many bands of its upper triangle. Narrow accumulators stay in cache,
# but each one costs compile time.
BANDS = 4
# A narrow row counts as this many entries, so that a chunk stays in cache while each band reads it.
LEAST_ENTRIES = 1024


class LevelProducts(NamedTuple):
    ZZ: Float[Array, "levels q q"]
    ZX: Float[Array, "levels q p"]
    Zy: Float[Array, "levels q"]


class Products(NamedTuple):
    """Weighted sums of products."""

    gram: Float[Array, "p+1 p+1"]  # of [X y]
    terms: tuple[LevelProducts, ...]


class Census(NamedTuple):
    n: Float[Array, ""]  # rows of positive weight
    log_weights: Float[Array, ""]
    faults: Float[Array, ""]  # chunks with an invalid id or weight


def census(rows: Rows) -> Census:
    def visit(total: Census, chunk: Chunk) -> Census:
        n, log_weights = total.n, total.log_weights
        if chunk.weights is not None:
            used = chunk.live & (chunk.weights > 0)
            n, log_weights = n + used.sum(), log_weights + jnp.log(jnp.where(used, chunk.weights, 1)).sum()
        return Census(n, log_weights, total.faults + ~chunk.valid.all())

    counted = fold(visit, Census(*jnp.zeros(3)), rows, 16)
    return counted._replace(n=jnp.array(len(rows.y), float)) if rows.weights is None else counted


def raw_products(rows: Rows) -> Products:
    """Products of the columns as they are. Each distinct product is formed about once."""
    p = rows.X.shape[1]
    others = [tuple(c for c in range(p) if c not in (term.columns or ())) for term in rows.terms]
    bands = [_bands(width(term)) for term in rows.terms]
    # The term that shares the most with X gives those rows of the overall sums for nothing.
    widest = min(range(len(others)), key=lambda k: len(others[k]))
    shared, unshared = rows.terms[widest].columns or (), others[widest]

    def factors(chunk: Chunk, k: int) -> list[tuple[Array, Array]]:
        Z, weighted = chunk.Z[k], chunk.weigh(chunk.Z[k])
        triangle = [(weighted[:, first:last], Z[:, first:]) for first, last in bands[k]]
        return [*triangle, (weighted, pick(chunk.X, others[k])), (weighted, chunk.y[:, None])]

    def visit(total: tuple[Array, list[list[Array]]], chunk: Chunk) -> tuple[Array, list[list[Array]]]:
        sums = [
            [_add_outer(chunk, k, *both) for both in zip(parts, factors(chunk, k), strict=True)]
            for k, parts in enumerate(total[1])
        ]
        return total[0] + _gram(chunk, jnp.column_stack([pick(chunk.X, unshared), chunk.y])), sums

    zeros = []
    for term, rest, cuts in zip(rows.terms, others, bands, strict=True):
        q = width(term)
        shapes = [*[(last - first, q - first) for first, last in cuts], (q, len(rest)), (q, 1)]
        zeros.append([jnp.zeros((term.n_levels, *shape)) for shape in shapes])
    entries = max(2 * (p + 1) + sum(part[0].size for parts in zeros for part in parts), LEAST_ENTRIES)
    corner, sums = fold(visit, (jnp.zeros((len(unshared) + 1,) * 2), zeros), rows, entries)

    terms = []
    for term, rest, (*triangle, ZX, Zy) in zip(rows.terms, others, sums, strict=True):
        ZZ = _mirror(triangle)
        if term.columns is not None:
            place = [(*term.columns, *rest).index(column) for column in range(p)]
            ZX = jnp.concatenate([ZZ, ZX], axis=2)
            ZX = ZX if place == list(range(ZX.shape[2])) else ZX[:, :, np.array(place)]
        terms.append(LevelProducts(ZZ, ZX, Zy[:, :, 0]))
    if not shared:
        return Products(corner, tuple(terms))
    strip = jnp.column_stack([terms[widest].ZX.sum(axis=0), terms[widest].Zy.sum(axis=0)])
    below = jnp.hstack([strip[:, np.array([*unshared, p])].T, corner])
    order = np.array([(*shared, *unshared, p).index(column) for column in range(p + 1)])
    return Products(jnp.vstack([strip, below[:, order]])[order], tuple(terms))


def mapped_products(
    rows: Rows, fixed_map: Float[Array, "p+1 p+1"], term_maps: list[Float[Array, "q q"]]
) -> Products:
    """Products of `[X y] @ fixed_map` and each `Z @ term_map`. Slower, but nothing cancels."""
    p = rows.X.shape[1]

    def visit(
        total: tuple[Array, list[Array]], chunk: Chunk, fixed_map: Array, term_maps: list[Array]
    ) -> tuple[Array, list[Array]]:
        Xy, sums = jnp.column_stack([chunk.X, chunk.y]) @ fixed_map, []
        for k, part in enumerate(total[1]):
            Z = chunk.Z[k] @ term_maps[k]
            sums.append(_add_outer(chunk, k, part, (chunk.weigh(Z), jnp.column_stack([Z, Xy]))))
        return total[0] + _gram(chunk, Xy), sums

    zeros = [jnp.zeros((term.n_levels, width(term), width(term) + p + 1)) for term in rows.terms]
    entries = 3 * (p + 1) + 2 * sum(part[0].size for part in zeros)
    gram, sums = fold(visit, (jnp.zeros((p + 1, p + 1)), zeros), rows, entries, fixed_map, term_maps)
    return Products(
        gram, tuple(LevelProducts(s[..., : -p - 1], s[..., -p - 1 : -1], s[..., -1]) for s in sums)
    )


def constant_products(
    rows: Rows, beta: Float[Array, " p"]
) -> tuple[Float[Array, ""], Float[Array, ""], list[Float[Array, "levels q"]]]:
    """Products with a column of ones: of itself, of `y - Xβ`, and of each Z by level."""

    def visit(
        total: tuple[Array, Array, list[Array]], chunk: Chunk, beta: Array
    ) -> tuple[Array, Array, list[Array]]:
        weights = chunk.weigh(chunk.live.astype(float))
        sums = [chunk.add_by_level(k, part, chunk.weigh(chunk.Z[k])) for k, part in enumerate(total[2])]
        return total[0] + weights.sum(), total[1] + weights @ (chunk.y - chunk.X @ beta), sums

    zeros = [jnp.zeros((term.n_levels, width(term))) for term in rows.terms]
    entries = rows.X.shape[1] + 2 * sum(map(width, rows.terms))
    return fold(visit, (jnp.zeros(()), jnp.zeros(()), zeros), rows, entries, beta)


def _gram(chunk: Chunk, columns: Float[Array, "size m"]) -> Float[Array, "m m"]:
    columns = jnp.where(chunk.live[:, None], columns, 0)
    return chunk.weigh(columns).T @ columns


def _add_outer(
    chunk: Chunk, k: int, total: Float[Array, "levels a b"], factors: tuple[Array, Array]
) -> Array:
    left, right = factors
    return chunk.add_by_level(k, total, left[:, :, None] * right[:, None, :]) if total.size else total


def _bands(q: int) -> list[tuple[int, int]]:
    return [(int(band[0]), int(band[-1]) + 1) for band in np.array_split(np.arange(q), min(q, BANDS))]


def _mirror(triangle: list[Float[Array, "levels band rest"]]) -> Float[Array, "levels q q"]:
    """Symmetric matrices from the bands of their upper triangles."""
    q = triangle[0].shape[2]
    upper = jnp.concatenate([jnp.pad(b, ((0, 0), (0, 0), (q - b.shape[2], 0))) for b in triangle], axis=1)
    return jnp.where(np.tri(q, dtype=bool)[None], upper.mT, upper)
