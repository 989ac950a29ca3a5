"""Scoring steps in the covariances and the family's parameters, which take the sites for fixed."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxslopes.engine.backend import Array, block_diag, choose, linalg, xp
from jaxslopes.engine.generalised.state import Found
from jaxslopes.engine.generalised.sweep import Point
from jaxslopes.engine.generalised.working import Solved
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import outer_sum, spectral
from jaxslopes.engine.search import cone, scoring
from jaxslopes.engine.search.coordinates import Coordinates
from jaxslopes.engine.search.driver import between

# No step changes a level's total variance by more than this share, or a family's parameter by more than this.
LONGEST = 1.0
# The share of the curvature that is Fisher's as if levels were independent. The rest is the average information.
FISHER = 0.2


class Ruler(NamedTuple):
    """Measures the parameters' moves from a point that has been swept."""

    problem: Problem
    origin: Point
    coordinates: Coordinates
    information: Float[Array, " size"]  # on each of the family's parameters

    def in_errors(self, point: Point) -> Float[Array, " parameters"]:
        return self._moves(point, 0.5**0.5, xp.sqrt(self.information))

    def reach(self, point: Point) -> Float[Array, ""]:
        """The largest relative change, leaving out a family's parameter that has ceased to matter."""
        by_term = zip(self.coordinates.sizes, self.problem.terms, strict=True)
        shares = xp.concatenate([xp.full(m, levels.n_seen**-0.5) for m, levels in by_term])
        return xp.abs(self._moves(point, shares, self.information > 1e-4)).max()

    def within_bounds(self, point: Point) -> Point:
        """Shortens the move to it, and keeps the covariances in their cone."""
        old, shortened = self.origin.parameters, xp.minimum(1, LONGEST / self.reach(point))
        relative = between(self.origin.relative, point.relative, shortened)
        stride = xp.clip(shortened * (point.parameters.free - old.free), -LONGEST, LONGEST)
        feasible = [spectral(*each, 1) for each in zip(relative, self.problem.patterns, strict=True)]
        return Point(feasible, old._replace(free=xp.minimum(old.free + stride, old.most)), point.sites)

    def _moves(self, point: Point, in_covariances: Array | float, in_family: Array) -> Array:
        covariances, parameters = jax.tree.map(xp.subtract, point[:2], self.origin[:2])
        return xp.concatenate(
            [self.coordinates.vector(covariances) * in_covariances, parameters.free * in_family]
        )


def ruler_at(problem: Problem, point: Point, found: Found) -> Ruler:
    by_term = zip(found.information, problem.terms, problem.patterns, strict=True)
    frames = [cone.frame(M, levels.columns.kept, levels.n_seen, free) for M, levels, free in by_term]
    return Ruler(problem, point, Coordinates(frames, problem.patterns), xp.diagonal(found.totals.products))


def scoring_step(ruler: Ruler, found: Found, solved: Solved) -> Point:
    coordinates, (relative, old, sites) = ruler.coordinates, ruler.origin
    by_term = zip(solved.information, coordinates.frames, coordinates.patterns, strict=True)
    fisher = block_diag(*(scoring.curvature(M, frame, xp.array(np.inf), free) for M, frame, free in by_term))
    expected, seen = map(coordinates.slope, (found.information, list(map(outer_sum, solved.mean.scores))))
    ratios = coordinates.by_entry(xp.maximum(seen / xp.maximum(expected, 1e-12), 1e-2)) ** 0.5
    average = solved.average(coordinates, fisher * xp.outer(ratios, ratios))
    curvature = FISHER * fisher + (1 - FISHER) * coordinates.like_fisher(average, seen, expected)
    target = coordinates.newton_step(relative, coordinates.slope(found.gradient), curvature)[0]

    # The rows' scores give the curvature in the family's parameters, as Berndt, Hall, Hall and Hausman proposed.
    products = found.totals.products + xp.diag(1e-9 * ruler.information + 1e-300)
    stride = xp.clip(linalg.cho_solve(linalg.cholesky(products), found.totals.scores), -LONGEST, LONGEST)
    return ruler.within_bounds(Point(target, old._replace(free=old.free + stride), sites))


def extrapolated(ruler: Ruler, plain: Point, mixed: Point, unsettled: Array) -> Point:
    """The mixed point, unless it goes far, or goes downhill although the sites have settled."""
    step, far = ruler.in_errors(plain), ruler.reach(mixed) > LONGEST
    downhill = (ruler.in_errors(mixed) @ step < 0) & (step @ step > unsettled**2)
    return choose(far | downhill, plain, ruler.within_bounds(mixed))


def secant_stretch(last: Float[Array, " parameters"], stretch: Array, step: Array) -> Float[Array, ""]:
    """How many times to take this step, from how much of it the last one left: Barzilai and Borwein's rule."""
    fallen = 1 - step @ last / xp.maximum(last @ last, 1e-300)
    return xp.clip(stretch / xp.maximum(fallen, 0.3), 0.05, 100)
