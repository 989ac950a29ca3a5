"""Steps in a family's parameters where they are several, have columns, or may run to a limit.

A limit need not lie along an axis of the vector: one level of a factor can lack extra zeros while the others have
them. So all is done along the eigenvectors of the rows' information. One with none is at a limit, and counts as known.

That information is what is left once the intercept has followed. More extra zeros go with a higher mean, and as a
truncated count's shape falls to zero, its intercept falls with it.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, Chunk, linalg, xp
from jaxslopes.engine.backend.rowwise import map_rows
from jaxslopes.engine.generalised import submodels
from jaxslopes.engine.generalised.families import Family, Parameters
from jaxslopes.engine.generalised.sites import Sites, observed
from jaxslopes.engine.generalised.sweep import TRUST, Totals
from jaxslopes.engine.inputs.term import Rows

# A direction on which the rows have less information than this is at a limit.
LEAST_INFORMATION = 1e-3
# No step changes a row's free value by more than this, or in proportion if the value is larger than the second.
LONGEST, NEAR = 2.0, 5.0
# A run to a limit ends once about this much log-likelihood is left to gain.
LEAST_GAIN = 1e-5
# Added to the curvature, so that the rounding in a score makes no step.
RIDGE = 1e-10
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
    drag: Float[Array, " size"]  # how far a unit of each parameter moves the best intercept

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
        returning = self.limiting(self.scores) @ self.parameters.free < -RIDGE
        values = xp.maximum(self.values, returning * LEAST_INFORMATION)
        return self.vectors @ (xp.sqrt(values) * (move @ self.vectors))

    def step(self) -> Float[Array, " size"]:
        """Newton's, but for its length. With half of the bends, it runs to a limit twice as quickly."""
        products = self.vectors * self.values[None] @ self.vectors.T
        values, vectors = linalg.eigh(products + self.bends)
        values, vectors = linalg.eigh((products + vectors * xp.maximum(values, 0)[None] @ vectors.T) / 2)
        slopes = self.scores @ vectors
        arrived = (xp.maximum(xp.abs(slopes), values) < LEAST_GAIN) & (
            slopes * (self.parameters.free @ vectors) > 0
        )
        along = xp.where(arrived, 0, slopes) / (xp.maximum(values, 0) + RIDGE + ROUNDING * values[-1])
        longest = LONGEST / submodels.farthest(self.rows, self.parameters, vectors, NEAR)
        return vectors @ xp.clip(along, -longest, longest)

    def within_bounds(self, move: Float[Array, " size"]) -> Parameters:
        """The parameters after this move, or after as much of it as is safe."""
        old = self.parameters
        [length] = submodels.farthest(self.rows, old, move[:, None], NEAR)
        excess = xp.maximum(length / (2 * LONGEST), xp.abs(self.drag @ move) / (0.9 * TRUST))
        free = old.free + move / xp.maximum(excess, 1)
        return old._replace(free=xp.clip(free, *submodels.vector_bounds(self.rows, old)))

    def followed(self, family: Family, sites: Sites, eta: Float[Array, " rows"], new: Parameters) -> Sites:
        """The sites that were made at `eta`, as they will roughly be at the `new` parameters.

        Otherwise β would hear of each step a sweep late, and the two would swing about each other.
        """
        shift = self.drag @ (new.free - self.parameters.free)
        changes = map_rows(_change, self.rows, 2, eta, shift, self.parameters, new, family=family)[0]
        return sites._replace(linear=sites.linear + changes + shift * sites.precision)


def information(rows: Rows, parameters: Parameters, totals: Totals) -> Information | None:
    """None if the parameters take plain steps."""
    if totals.joint is None:
        return None
    scores, drag = settled_scores(totals), _drag(totals.joint)
    products = totals.products + xp.outer(drag, totals.joint.with_eta)
    bends = totals.joint.bends
    if rows.submodels is None:
        bends = xp.diag(scores * xp.tanh(parameters.free / 2))
    least, most = submodels.vector_bounds(rows, parameters)
    moving = xp.where(scores > 0, parameters.free < most, parameters.free > least)
    both = xp.outer(moving, moving)
    values, vectors = linalg.eigh(products * both)
    values = xp.where(values > ROUNDING * values[-1], values, 0)
    return Information(rows, parameters, scores * moving, values, vectors, bends * both, drag)


def settled_scores(totals: Totals) -> Float[Array, " size"]:
    """The scores as they will be once the intercept has followed the new sites."""
    sums = totals.joint
    return totals.scores if sums is None else totals.scores + _drag(sums) * sums.unsettled


def _drag(sums: submodels.JointSums) -> Float[Array, " size"]:
    """The best intercept's slope in each parameter, from the regression of the rows' scores on their scores in η."""
    return -sums.with_eta / xp.maximum(sums.of_eta, 1e-300)


def _change(
    chunk: Chunk, eta: Array, shift: Array, old: Parameters, new: Parameters, family: Family
) -> tuple[Array, None]:
    """In each row's score, if the parameters and η move."""
    before = observed(chunk, family, old).score(eta[None])[0]
    return observed(chunk, family, new).score(eta[None] + shift)[0] - before, None
