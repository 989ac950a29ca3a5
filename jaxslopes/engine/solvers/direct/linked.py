"""The errors that the direct solver's effects share, given β, in a form as sparse as its factorisation.

A prediction's variance is `zᵀΛCΛᵀz`. Forward substitution gives it: z passes into each eliminated level's
independent error, and on through that level's edges, until what is left reaches the remainder.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxslopes.engine.backend import Array, xp
from jaxslopes.engine.levels.roots import Root
from jaxslopes.engine.solvers.direct.cholesky import Factor, Inverse


class Linked(NamedTuple):
    """The parts of the factorisation that predictions need. Positions are in the order of elimination."""

    starts: list[Array]  # of each term
    roots: list[Float[Array, "q q"]]
    whiteners: list[Float[Array, "levels q q"]]
    joins: list[tuple[Array, Array, Array]]  # rows, columns and values
    dense: Float[Array, "d d"]  # the upper triangle of the remainder's covariance

    @classmethod
    def of(cls, factor: Factor, inverse: Inverse, roots: list[Root]) -> "Linked":
        """Gathers those parts, with each step's entries placed among all the effects."""
        starts = factor.sparsity.starts
        joins = []
        for place, step in enumerate(factor.steps):
            rows, columns, values = step.joins.triplets()
            joins.append((rows + starts[place], columns + starts[place + 1], -values))
        by_term = factor.by_term([xp.array(start) for start in starts[:-1]])
        exact_roots = [root.exact for root in roots]
        whiteners = [step.whitener for step in factor.steps]
        return cls(by_term, exact_roots, whiteners, joins, factor.remainder.upper_inverse(inverse.remainder))

    def matrix(self, counts: list[int]) -> Any:
        """A sparse N, in SciPy. Its rows and columns are the effects, term by term, and then as many errors.

        A row z of effects' coefficients has the errors `z(N + N² + ...)`. All but the last d are independent.
        """
        stacks = [np.broadcast_to(root, (n, *root.shape)) for root, n in zip(self.roots, counts, strict=True)]
        firsts = np.cumsum([0, *(stack[:, 0].size for stack in stacks)])
        total = firsts[-1]
        d = len(self.dense)
        parts = [_blocks(*each) for each in zip(stacks, firsts[:-1], self.starts, strict=True)]
        for rows, columns, values in self.joins:
            kept = values != 0
            parts.append((rows[kept] + total, columns[kept], values[kept]))
        stacks = [*(np.asarray(whitener).mT for whitener in self.whiteners), np.ones((d, 1, 1))]
        firsts = np.cumsum([0, *(stack[:, 0].size for stack in stacks)])[:-1]
        whitening = [
            _blocks(stack, first, first + total) for stack, first in zip(stacks, firsts, strict=True)
        ]
        return _join(parts, (2 * total, total)) @ _join(whitening, (total, 2 * total))


def _blocks(stack: Float[np.ndarray, "levels q q"], row: Any, column: Any) -> tuple[Any, Any, Any]:
    """The rows, columns and values of a block diagonal matrix whose first entry is at `row` and `column`."""
    level, a, b = np.indices(stack.shape).reshape(3, -1)
    first = level * stack.shape[1]
    return row + first + a, column + first + b, stack.ravel()


def _join(parts: list[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Any:
    """One sparse matrix from several lists of rows, columns and values."""
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=shape)
