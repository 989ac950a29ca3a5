"""The errors that the direct solver's effects share, given β, in a form as sparse as its factorisation.

A prediction's variance is `zᵀΛCΛᵀz`. Forward substitution gives it: z passes into each eliminated level's
independent error, and on through that level's edges, until what is left reaches the remainder. Where that
has small blocks they are one more such step, and only its border is left.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxslopes.engine.backend import Array, linalg, xp
from jaxslopes.engine.levels.roots import Root
from jaxslopes.engine.levels.small import flat
from jaxslopes.engine.solvers.clusters.blocks import Bordered
from jaxslopes.engine.solvers.direct.cholesky import Factor, Inverse
from jaxslopes.engine.solvers.direct.elimination import Table

# A link is stored as its row, its column and its value.
LINK = 3


def numbers_in_links(eliminated: float, d: float, size: int, border: int) -> float:
    """The most numbers that links into a remainder's blocks take. Without them it takes d²."""
    return LINK * (eliminated * size + d * (size / 2 + border)) + border**2


class Blocks(NamedTuple):
    """A remainder's blocks, as a step of the substitution."""

    effects: Int[Array, " positions"]  # as in `Layout`
    whitener: Float[Array, "blocks size size"]
    columns: Float[Array, "blocks size border"]  # their entries with the border, whitened


class Linked(NamedTuple):
    """The parts of the factorisation that predictions need. Positions are in the order of elimination."""

    starts: list[Array]  # of each term
    roots: list[Float[Array, "q q"]]
    whiteners: list[Float[Array, "levels q q"]]
    joins: list[Table | tuple[Array, Array, Array]]  # of each step: in full, or rows, columns and values
    dense: Float[Array, "d d"]  # the upper triangle of the remainder's covariance, or of its border's
    blocks: Blocks | None

    @classmethod
    def of(cls, factor: Factor, inverse: Inverse, roots: list[Root]) -> "Linked":
        """Gathers those parts. A search may do so at every step, so what can wait is left to `matrix`."""
        starts = factor.sparsity.starts
        joins = [s.joins if isinstance(s.joins, Table) else s.joins.triplets() for s in factor.steps]
        by_term = factor.by_term([xp.array(start) for start in starts[:-1]])
        exact_roots = [root.exact for root in roots]
        whiteners = [step.whitener for step in factor.steps]
        last, layout = factor.remainder, factor.sparsity.layout
        d = factor.sparsity.d
        if not layout or numbers_in_links(starts[-1] - d, d, *layout.shape[1:]) > d * d:
            return cls(by_term, exact_roots, whiteners, joins, last.upper_inverse(inverse.remainder), None)
        assert isinstance(last, Bordered)
        blocks = Blocks(layout.effects, last.inner.whitener, last.columns)
        return cls(by_term, exact_roots, whiteners, joins, linalg.cho_inverse(last.corner).T, blocks)

    def matrix(self, counts: list[int]) -> Any:
        """A sparse N, in SciPy. Its rows and columns are the effects, term by term, and then as many errors.

        A row z of effects' coefficients has the errors `z(N + N² + ...)`. All but the last d are independent.
        """
        stacks = [np.broadcast_to(root, (n, *root.shape)) for root, n in zip(self.roots, counts, strict=True)]
        firsts = np.cumsum([0, *(stack[:, 0].size for stack in stacks)])
        total = firsts[-1]
        parts = [_blocks(*each) for each in zip(stacks, firsts[:-1], self.starts, strict=True)]
        whitening = []
        first = 0
        for whitener, joins in zip(self.whiteners, self.joins, strict=True):
            later = first + whitener[:, 0].size
            rows, columns, values = _nonzero(joins)
            parts.append((rows + first + total, columns + later, -values))
            whitening.append(_blocks(np.asarray(whitener).mT, first, first + total))
            first = later
        last = np.arange(first, total)
        if self.blocks:
            into_blocks, onwards, last = _through_blocks(self.blocks, first, total)
            whitening.append(into_blocks)
            parts.append(onwards)
        whitening.append((last, np.arange(2 * total - len(last), 2 * total), np.ones(len(last))))
        return _join(parts, (2 * total, total)) @ _join(whitening, (total, 2 * total))


def _nonzero(joins: Table | tuple[Array, Array, Array]) -> tuple[Any, ...]:
    """The rows, columns and values of a step's entries that are not zero."""
    if isinstance(joins, Table):
        matrix = np.asarray(flat(joins.values))
        places = np.nonzero(matrix)
        return *places, matrix[places]
    rows, columns, values = joins
    kept = values != 0
    return rows[kept], columns[kept], values[kept]


def _through_blocks(blocks: Blocks, first: int, total: int) -> tuple[Any, Any, Int[np.ndarray, " border"]]:
    """The entries from the blocks' effects to their errors, those from there to the border, and the border's effects.

    The remainder starts at the effect `first`. Its errors are in the order of the layout, without the padding.
    """
    effects, whitener, columns = map(np.asarray, blocks)
    effects = effects + first
    real = effects < total
    errors = total + first + np.cumsum(real) - 1
    count, size = whitener.shape[:2]
    border = effects[count * size :]

    block, row, column = np.nonzero(whitener * real[: count * size].reshape(count, size, 1))
    into_blocks = effects[block * size + column], errors[block * size + row], whitener[block, row, column]
    block, row, column = np.nonzero(columns)
    onwards = errors[block * size + row], border[column], -columns[block, row, column]
    return into_blocks, onwards, border


def _blocks(stack: Float[np.ndarray, "levels q q"], row: Any, column: Any) -> tuple[Any, Any, Any]:
    """The rows, columns and values of a block diagonal matrix whose first entry is at `row` and `column`."""
    level, a, b = np.indices(stack.shape).reshape(3, -1)
    first = level * stack.shape[1]
    return row + first + a, column + first + b, stack.ravel()


def _join(parts: list[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Any:
    """One sparse matrix from several lists of rows, columns and values."""
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=shape)
