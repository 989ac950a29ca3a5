"""The sparse Cholesky factorisation of `I + K`, where `K = ΛᵀZᵀZΛ` and each term's `ΛΛᵀ` is its Ψ.

With `C = (I + K)⁻¹`, the effects' conditional covariance is `σ² ΛCΛᵀ`, and `ZᵀV⁻¹Z = Λ⁻ᵀ(I - C)Λ⁻¹`.
The columns of Λ lie along Ψ's eigenvectors, and a variance of zero is raised to 10⁻⁴⁰. Each entry of C off its
diagonal then carries its two columns' lengths as exact factors, so dividing by them loses nothing. One formula
thus serves at a boundary and when effects dwarf the residuals, where `ZᵀZ - ZᵀZΛCΛᵀZᵀZ` would cancel.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, linalg, put, times, xp
from jaxslopes.engine.levels.elimination import Sparse, Table
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import congruence, diagonals, flat, inverse_cholesky, symmetric, transform
from jaxslopes.engine.levels.sparsity import Sparsity

FLOOR = 1e-40


class Gram(NamedTuple):
    """`ZᵀZ`, in blocks for each two places in the order of elimination."""

    sparsity: Sparsity
    blocks: dict[tuple[int, int], Float[Array, "pairs q r"]]


class Root(NamedTuple):
    matrix: Float[Array, "q q"]  # Λ
    inverse: Float[Array, "q q"]
    exact: Float[Array, "q q"]  # without the floor


class Step(NamedTuple):
    """The elimination of one term."""

    block: Float[Array, "levels q q"]  # its part of K, once earlier terms are eliminated
    whitener: Float[Array, "levels q q"]  # the inverse Cholesky factor of `I + block`
    joins: Table | Sparse  # its entries with later effects, whitened


class Factor(NamedTuple):
    sparsity: Sparsity
    entries: Float[Array, " slots"]  # of K
    steps: list[Step]
    schur: Float[Array, "d d"]  # the upper triangle of what is left of K in the dense block
    dense: Float[Array, "d d"]  # the Cholesky factor of `I + schur`

    @property
    def pivots(self) -> Float[Array, " effects"]:
        return (
            xp.concatenate(
                [*(1 / diagonals(s.whitener).ravel() for s in self.steps), xp.diagonal(self.dense)]
            )
            ** 2
        )

    @property
    def diagonal(self) -> Float[Array, " effects"]:
        """Of K."""
        places = range(len(self.sparsity.order))
        return xp.concatenate([self.entries[diagonals(self.sparsity.slots[a, a])].ravel() for a in places])

    def stack(self, tables: list[Float[Array, "levels q b"]]) -> Float[Array, "effects b"]:
        """From a table for each term to the order of elimination."""
        return xp.concatenate([flat(tables[k]) for k in self.sparsity.order])

    def unstack(self, vectors: Float[Array, "effects b"]) -> list[Float[Array, "levels q b"]]:
        parts = zip(xp.split(vectors, self.sparsity.starts[1:-1]), self.sparsity.shapes, strict=True)
        return self.by_term([part.reshape(*shape, vectors.shape[1]) for part, shape in parts])

    def by_term(self, by_place: list[Array]) -> list[Array]:
        return [by_place[a] for a in np.argsort(self.sparsity.order)]


def sum_pairs(problem: Problem, sparsity: Sparsity) -> Gram:
    order = sparsity.order
    blocks = {(a, a): problem.terms[k].ZZ for a, k in enumerate(order)}
    for (a, b), ids in sparsity.ids.items():
        blocks[a, b] = problem.pair_products((order[a], order[b]), ids, len(sparsity.slots[a, b]))
    return Gram(replace(sparsity, ids={}), blocks)


def root(relative: Float[Array, "q q"], free: Bool[np.ndarray, "q q"]) -> Root:
    values, axes = (
        (xp.diagonal(relative), xp.eye(len(free))) if free.sum() == len(free) else linalg.eigh(relative)
    )
    lengths = xp.sqrt(xp.maximum(values, FLOOR))[None]
    return Root(axes * lengths, (axes / lengths).T, axes * xp.sqrt(xp.maximum(values, 0))[None])


def factorise(gram: Gram, roots: list[Root]) -> Factor:
    sparsity, steps = gram.sparsity, []
    maps, entries = [roots[k].matrix for k in sparsity.order], xp.zeros(sparsity.sections[-1])
    for (a, b), blocks in gram.blocks.items():
        entries = put(entries, sparsity.slots[a, b], transform(blocks, maps[a], maps[b]))
    left = entries.copy()
    for place in range(len(sparsity.edges)):
        block, joins = _section(sparsity, left, place)
        whitener = inverse_cholesky(block + xp.eye(block.shape[1])[None])
        steps.append(Step(block, whitener, joins.scaled(whitener)))
        left = steps[-1].joins.subtract_gram(left)
    schur = _dense(sparsity, left)
    return Factor(sparsity, entries, steps, schur, linalg.cholesky((schur + xp.eye(sparsity.d)).T))


def solve(factor: Factor, rhs: Float[Array, "effects b"]) -> Float[Array, "effects b"]:
    """`C @ rhs`."""
    whitened = []
    for _, whitener, joins in factor.steps:
        own, rhs = _split(rhs, whitener)
        whitened.append(times(whitener, own))
        rhs = rhs - joins.transposed(whitened[-1])
    solution = linalg.cho_solve(factor.dense, rhs)
    for (_, whitener, joins), own in zip(factor.steps[::-1], whitened[::-1], strict=True):
        solution = xp.concatenate([flat(times(whitener.mT, own - joins.times(solution))), solution])
    return solution


def multiply(factor: Factor, vectors: Float[Array, "effects b"], place: int = 0) -> Float[Array, "effects b"]:
    """`K @ vectors`, for the effects from this place on."""
    if place == len(factor.steps):
        upper = _dense(factor.sparsity, factor.entries)
        return upper @ vectors + upper.T @ vectors - xp.diagonal(upper)[:, None] * vectors
    block, joins = _section(factor.sparsity, factor.entries, place)
    own, later = _split(vectors, block)
    rest = multiply(factor, later, place + 1) + joins.transposed(own)
    return xp.concatenate([flat(times(block, own) + joins.times(later)), rest])


class Inverse(NamedTuple):
    """The parts of C that the gradient and inference need."""

    blocks: list[Float[Array, "levels q q"]]  # each term's diagonal blocks of C
    complements: list[Float[Array, "levels q q"]]  # and of `I - C`, found without subtracting
    dense: Float[Array, "d d"]  # the upper triangle of C's dense block
    entries: Float[Array, " slots"]  # of C; the first term's are there only if its `pairs` were asked for


def invert(factor: Factor, pairs: bool = False) -> Inverse:
    """Takahashi's recursion: back through the steps, each needs C only where the factor is not zero."""
    sparsity, dense = factor.sparsity, linalg.cho_inverse(factor.dense).T
    sections, eliminated = sparsity.sections, len(factor.steps)
    inverse = put(xp.zeros(sections[-1]), slice(sections[-2], None), dense.ravel())
    # I - C is C times K, and both are stored as triangles.
    along = xp.einsum("ij,ij->i", factor.schur, dense) + xp.einsum("ij,ij->j", factor.schur, dense)
    by_term = xp.split(
        along - xp.diagonal(factor.schur) * xp.diagonal(dense),
        np.subtract(sparsity.starts[eliminated:-1], sparsity.starts[eliminated]),
    )[1:]
    blocks = [inverse[sparsity.slots[a, a]] for a in range(eliminated, len(sparsity.order))]
    complements = [
        xp.where(np.eye(C.shape[1], dtype=bool)[None], diagonal.reshape(len(C), -1, 1), -C)
        for C, diagonal in zip(blocks, by_term, strict=True)
    ]
    for place, (block, whitener, joins) in list(enumerate(factor.steps))[::-1]:
        product, through = joins.through(inverse)
        alone, shared = times(whitener.mT, whitener), times(whitener.mT, times(through, whitener))
        blocks.insert(0, alone + shared)
        complements.insert(0, times(alone, block) - shared)
        if place or pairs:
            own = xp.concatenate([blocks[0].ravel(), product.scaled(-whitener.mT).values.ravel()])
            inverse = put(inverse, slice(sections[2 * place], sections[2 * place + 2]), own)
    return Inverse(factor.by_term(blocks), factor.by_term(complements), dense, inverse)


def covariances(
    sparsity: Sparsity, inverse: Inverse, roots: list[Root]
) -> tuple[dict[tuple[int, int], Float[Array, "pairs q r"]], dict[tuple[int, int], Array]]:
    """Blocks of `ΛCΛᵀ` by terms, for levels that share a row; and each row's block, where the terms differ."""
    blocks = {(k, k): congruence(root.exact, inverse.blocks[k]) for k, root in enumerate(roots)}
    pairs = {(sparsity.order[a], sparsity.order[b]): ids for (a, b), ids in sparsity.ids.items()}
    for (k, other), places in zip(pairs, sparsity.ids, strict=True):
        blocks[k, other] = transform(
            inverse.entries[sparsity.slots[places]], roots[k].exact.T, roots[other].exact.T
        )
    return blocks, pairs


def _section(
    sparsity: Sparsity, entries: Array, place: int
) -> tuple[Float[Array, "levels q q"], Table | Sparse]:
    (levels, q), edges = sparsity.shapes[place], sparsity.edges[place]
    first, middle, last = sparsity.sections[2 * place :][:3]
    block, values = symmetric(entries[first:middle].reshape(levels, q, q)), entries[middle:last]
    if edges is None:
        return block, Table(values.reshape(levels, q, sparsity.d))
    return block, Sparse(
        values.reshape(-1, q), edges, (levels, sparsity.starts[-1] - sparsity.starts[place + 1])
    )


def _dense(sparsity: Sparsity, entries: Array) -> Float[Array, "d d"]:
    return entries[sparsity.sections[-2] :].reshape(sparsity.d, sparsity.d)


def _split(vectors: Float[Array, "effects b"], blocks: Float[Array, "levels q q"]) -> tuple[Array, Array]:
    """The first term's part, by level, and the rest."""
    levels, q = blocks.shape[:2]
    return vectors[: levels * q].reshape(levels, q, vectors.shape[1]), vectors[levels * q :]
