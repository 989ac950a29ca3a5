"""The sparse Cholesky factorisation of `I + K`, where `K = ΛᵀZᵀZΛ` and each term's `ΛΛᵀ` is its Ψ.

With `C = (I + K)⁻¹`, the effects' conditional covariance is `σ² ΛCΛᵀ`, and `ZᵀV⁻¹Z = Λ⁻ᵀ(I - C)Λ⁻¹`.
The columns of Λ lie along Ψ's eigenvectors, and a variance of zero is raised to 10⁻⁴⁰. Each entry of C off its
diagonal then carries its two columns' lengths as exact factors, so dividing by them loses nothing. One formula
thus serves at a boundary and when effects dwarf the residuals, where `ZᵀZ - ZᵀZΛCΛᵀZᵀZ` would cancel.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslopes.engine.backend import Array, map_levels, put, times, xp
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.roots import Root
from jaxslopes.engine.levels.small import congruence, diagonals, flat, inverse_cholesky, symmetric, transform
from jaxslopes.engine.solvers.clusters.blocks import BlockSparse, Bordered
from jaxslopes.engine.solvers.direct.elimination import Sparse, Table
from jaxslopes.engine.solvers.direct.remainder import Cholesky, Dense, remainder
from jaxslopes.engine.solvers.direct.sparsity import Sparsity


class Gram(NamedTuple):
    """`ZᵀZ`, in blocks for each two places in the order of elimination."""

    sparsity: Sparsity
    blocks: dict[tuple[int, int], Float[Array, "pairs q r"]]


class Step(NamedTuple):
    """The elimination of one term."""

    block: Float[Array, "levels q q"]  # its part of K, once earlier terms are eliminated
    whitener: Float[Array, "levels q q"]  # the inverse Cholesky factor of `I + block`
    joins: Table | Sparse  # its entries with later effects, whitened


class Factor(NamedTuple):
    """The Cholesky factorisation of `I + K`: a step for each eliminated term, and then the remainder."""

    sparsity: Sparsity
    entries: Float[Array, " slots"]  # of K
    steps: list[Step]
    schur: Dense | BlockSparse  # what is left of K after those steps
    remainder: Cholesky | Bordered  # the factorisation of `I + schur`

    @property
    def pivots(self) -> Float[Array, " effects"]:
        """The squares of the Cholesky factor's diagonal. Their product is `det(I + K)`."""
        eliminated = [1 / diagonals(step.whitener).ravel() for step in self.steps]
        return xp.concatenate([xp.concatenate(eliminated) ** 2, self.remainder.pivots])

    @property
    def diagonal(self) -> Float[Array, " effects"]:
        """The diagonal of K."""
        return xp.concatenate([self.entries[diagonals(slots)].ravel() for slots in self.sparsity.diagonal])

    def stack(self, tables: list[Float[Array, "levels q b"]]) -> Float[Array, "effects b"]:
        """The terms' tables as one matrix, with its rows in the order of elimination."""
        return xp.concatenate([flat(tables[k]) for k in self.sparsity.order])

    def unstack(self, vectors: Float[Array, "effects b"]) -> list[Float[Array, "levels q b"]]:
        """A table for each term. It undoes `stack`."""
        parts = zip(xp.split(vectors, self.sparsity.starts[1:-1]), self.sparsity.shapes, strict=True)
        return self.by_term([part.reshape(*shape, vectors.shape[1]) for part, shape in parts])

    def by_term(self, by_place: list[Array]) -> list[Array]:
        """A list in the order of elimination, put back in the order of the terms."""
        return [by_place[a] for a in np.argsort(self.sparsity.order)]


def sum_pairs(problem: Problem, sparsity: Sparsity) -> Gram:
    """`ZᵀZ`, at one pass over the rows for each two terms, and for each lagged one."""
    order = sparsity.order
    blocks = {(a, a): problem.terms[k].ZZ for a, k in enumerate(order)}
    for (a, b), ids in sparsity.ids.items():
        blocks[a, b] = problem.pair_products((order[a], order[b]), ids, len(sparsity.slots[a, b]))
    return Gram(sparsity, blocks)


def factorise(gram: Gram, roots: list[Root]) -> Factor:
    """Forms `K = ΛᵀZᵀZΛ` and factorises `I + K`."""
    sparsity = gram.sparsity
    steps = []
    maps = [roots[k].matrix for k in sparsity.order]
    entries = xp.zeros(sparsity.sections[-1])
    for (a, b), blocks in gram.blocks.items():
        slots = sparsity.slots[a, b] if (a, b) in sparsity.slots else sparsity.diagonal[a]
        entries = put(entries, slots, transform(blocks, maps[a], maps[b]))
    remaining = entries.copy()
    for place in range(len(sparsity.edges)):
        block, joins = _section(sparsity, remaining, place)
        whitener = inverse_cholesky(block + xp.eye(block.shape[1])[None])
        steps.append(Step(block, whitener, joins.scaled(whitener)))
        remaining = steps[-1].joins.subtract_gram(remaining)
    schur = remainder(sparsity, remaining)
    return Factor(sparsity, entries, steps, schur, schur.factorise())


def solve(
    factor: Factor, rhs: Float[Array, "effects b"], tolerance: Array | float = 0.0
) -> Float[Array, "effects b"]:
    """`C @ rhs`, by forward and back substitution. `tolerance` is as in the remainder's `solve`."""
    whitened, rest = forward_substitute(factor, rhs)
    return back_substitute(factor, factor.remainder.solve(rest, tolerance), whitened)


def forward_substitute(
    factor: Factor, rhs: Float[Array, "effects b"]
) -> tuple[list[Array], Float[Array, "d b"]]:
    """Each step's whitened right-hand side, and what is left for the remainder."""
    whitened = []
    for _, whitener, joins in factor.steps:
        own, rhs = _split(rhs, whitener)
        whitened.append(times(whitener, own))
        rhs = rhs - joins.transposed(whitened[-1])
    return whitened, rhs


def back_substitute(
    factor: Factor, solution: Float[Array, "d b"], whitened: list[Array] | None = None
) -> Float[Array, "effects b"]:
    """All effects, from the remainder's and each step's whitened right-hand side, which by default is zero."""
    for place, (_, whitener, joins) in list(enumerate(factor.steps))[::-1]:
        own = joins.times(-solution)
        if whitened:
            own = map_levels(lambda W, a, b: times(W.mT, a + b), whitener, own, whitened[place])
        else:
            own = times(whitener.mT, own)
        solution = xp.concatenate([flat(own), solution])
    return solution


def multiply(factor: Factor, vectors: Float[Array, "effects b"], place: int = 0) -> Float[Array, "effects b"]:
    """`K @ vectors`, for the effects from this place on."""
    if place == len(factor.steps):
        return remainder(factor.sparsity, factor.entries).times(vectors)
    block, joins = _section(factor.sparsity, factor.entries, place)
    own, later = _split(vectors, block)
    rest = multiply(factor, later, place + 1) + joins.transposed(own)
    return xp.concatenate([flat(times(block, own) + joins.times(later)), rest])


class Inverse(NamedTuple):
    """The parts of C that the gradient and inference need."""

    blocks: list[Float[Array, "levels q q"]]  # each term's diagonal blocks of C
    complements: list[Float[Array, "levels q q"]]  # and of `I - C`, found without subtracting
    remainder: Float[Array, " entries"]  # of C, stored like the remainder
    entries: Float[Array, " slots"]  # of C; the first term's are there only if its `pairs` were asked for


def invert(factor: Factor, pairs: bool = False) -> Inverse:
    """C where the factor is not zero, by Takahashi's recursion.

    It goes back through the steps, and each needs only those entries of the later ones.
    """
    sparsity = factor.sparsity
    last = factor.remainder.inverse()
    sections = sparsity.sections
    eliminated = len(factor.steps)
    inverse = put(xp.zeros(sections[-1]), slice(sections[-2], None), last)
    # I - C is C times K.
    offsets = np.subtract(sparsity.starts[eliminated:-1], sparsity.starts[eliminated])
    by_term = xp.split(factor.schur.row_dots(last), offsets)[1:]
    blocks = [inverse[slots] for slots in sparsity.diagonal[eliminated:]]
    complements = [
        xp.where(np.eye(C.shape[1], dtype=bool)[None], diagonal.reshape(len(C), -1, 1), -C)
        for C, diagonal in zip(blocks, by_term, strict=True)
    ]
    for place, (block, whitener, joins) in list(enumerate(factor.steps))[::-1]:
        product, through = joins.through(inverse, wanted=place > 0 or pairs)
        alone = times(whitener.mT, whitener)
        shared = times(whitener.mT, times(through, whitener))
        blocks.insert(0, alone + shared)
        complements.insert(0, times(alone, block) - shared)
        if place or pairs:
            assert product is not None
            own = xp.concatenate([blocks[0].ravel(), product.scaled(-whitener.mT).values.ravel()])
            inverse = put(inverse, slice(sections[2 * place], sections[2 * place + 2]), own)
    return Inverse(factor.by_term(blocks), factor.by_term(complements), last, inverse)


def covariances(
    sparsity: Sparsity, inverse: Inverse, roots: list[Root]
) -> tuple[dict[tuple[int, int], Float[Array, "pairs q r"]], dict[tuple[int, int], Array]]:
    """The blocks of `ΛCΛᵀ` for levels that share a row, and which block each row has.

    Both are keyed by two terms. The second lacks an ordinary term's key with itself, whose blocks go by level.
    """
    blocks = {(k, k): congruence(root.exact, inverse.blocks[k]) for k, root in enumerate(roots)}
    pairs = {(sparsity.order[a], sparsity.order[b]): ids for (a, b), ids in sparsity.ids.items()}
    for (k, other), places in zip(pairs, sparsity.ids, strict=True):
        slots = sparsity.slots[places]
        blocks[k, other] = transform(inverse.entries[slots], roots[k].exact.T, roots[other].exact.T)
    return blocks, pairs


def _section(
    sparsity: Sparsity, entries: Array, place: int
) -> tuple[Float[Array, "levels q q"], Table | Sparse]:
    """An eliminated term's diagonal blocks, and its entries with later effects."""
    levels, q = sparsity.shapes[place]
    edges = sparsity.edges[place]
    first, middle, last = sparsity.sections[2 * place :][:3]
    block = symmetric(entries[first:middle].reshape(levels, q, q))
    values = entries[middle:last]
    if edges is None:
        return block, Table(values.reshape(levels, q, sparsity.d))
    n_later = sparsity.starts[-1] - sparsity.starts[place + 1]
    return block, Sparse(values.reshape(-1, q), edges, (levels, n_later))


def _split(vectors: Float[Array, "effects b"], blocks: Float[Array, "levels q q"]) -> tuple[Array, Array]:
    """The first term's part, by level, and the rest."""
    levels, q = blocks.shape[:2]
    return vectors[: levels * q].reshape(levels, q, vectors.shape[1]), vectors[levels * q :]
