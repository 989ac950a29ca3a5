"""Steps in a family's parameters where they are several, have columns, or may run to a limit.

A limit need not lie along an axis of the vector: one level of a factor can lack extra zeros while the others have
them. So all is done along the eigenvectors of the rows' information. One with none is at a limit, and counts as known.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, linalg, xp
from jaxslopes.engine.generalised import submodels
from jaxslopes.engine.generalised.families import Parameters
from jaxslopes.engine.generalised.sweep import Totals
from jaxslopes.engine.inputs.term import Rows

# A direction on which the rows have less information than this is at a limit.
LEAST_INFORMATION = 1e-3
# No step changes a row's free value by more than this, or in proportion if the value is larger than the second.
LONGEST, NEAR = 2.0, 5.0
# Added to the curvature, so that a run to a limit ends once about this much likelihood is left to gain.
RIDGE = 1e-8
# Rounding hides an eigenvalue below this share of the largest.
ROUNDING = 1e-13


class Information(NamedTuple):
    """What a sweep found of the family's parameters. It leaves out any that the search holds at a bound."""

    rows: Rows
    parameters: Parameters
    scores: Float[Array, " size"]
    values: Float[Array, " size"]  # the eigenvalues of the products of the rows' scores
    vectors: Float[Array, "size size"]
    bends: Float[Array, "size size"]

    @property
    def at_limit(self) -> Bool[Array, " size"]:
        """Of each eigenvector."""
        return self.values <= LEAST_INFORMATION

    def limiting(self, vector: Float[Array, " size"]) -> Float[Array, " size"]:
        """The vector's part along the directions that are at a limit."""
        return self.vectors @ (self.at_limit * (vector @ self.vectors))

    def in_errors(self, move: Float[Array, " size"]) -> Float[Array, " size"]:
        """The move in about the units of standard errors.

        Near a limit those are huge, so a search that is on its way back would seem to have ended.
        """
        returning = self.limiting(self.scores) @ self.parameters.free < -RIDGE / 100
        values = xp.maximum(self.values, returning * LEAST_INFORMATION)
        return self.vectors @ (xp.sqrt(values) * (move @ self.vectors))

    def step(self) -> Float[Array, " size"]:
        """Newton's, but for its length. With half of the bends, it runs to a limit twice as quickly."""
        products = self.vectors * self.values[None] @ self.vectors.T
        values, vectors = linalg.eigh(products + self.bends)
        values, vectors = linalg.eigh((products + vectors * xp.maximum(values, 0)[None] @ vectors.T) / 2)
        along = self.scores @ vectors / (xp.maximum(values, 0) + RIDGE + ROUNDING * values[-1])
        longest = LONGEST / submodels.farthest(self.rows, self.parameters, vectors, NEAR)
        return vectors @ xp.clip(along, -longest, longest)

    def within_bounds(self, move: Float[Array, " size"]) -> Parameters:
        """The parameters after this move, or after as much of it as is safe."""
        old = self.parameters
        [length] = submodels.farthest(self.rows, old, move[:, None], NEAR)
        free = old.free + move * (2 * LONGEST / xp.maximum(length, 2 * LONGEST))
        return old._replace(free=xp.clip(free, *submodels.vector_bounds(self.rows, old)))


def information(rows: Rows, parameters: Parameters, totals: Totals) -> Information | None:
    """None if the parameters take plain steps."""
    if totals.bends is None:
        return None
    least, most = submodels.vector_bounds(rows, parameters)
    moving = xp.where(totals.scores > 0, parameters.free < most, parameters.free > least)
    both = xp.outer(moving, moving)
    values, vectors = linalg.eigh(totals.products * both)
    values = xp.where(values > ROUNDING * values[-1], values, 0)
    return Information(rows, parameters, totals.scores * moving, values, vectors, totals.bends * both)
