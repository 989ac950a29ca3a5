"""The working model: the weighted linear model that the sites make, and what a solver must find of it.

All is in the coordinates of the fit's `reference` problem, which stay the same whatever the sites.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, apply, xp
from jaxslopes.engine.backend.rowwise import reweighted
from jaxslopes.engine.generalised.sites import Sites
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.rows.products import response_products, weighted_products
from jaxslopes.engine.search.coordinates import Coordinates
from jaxslopes.engine.term import Rows

Tables = list[Float[Array, "levels q 1"]]


class Working(NamedTuple):
    problem: Problem  # its X is not whitened, nor is its y a residual
    XX: Float[Array, "p p"]
    Xy: Float[Array, "p 1"]
    skews: Tables | None  # Laplace's: each Zᵀ × the sites' skews


class Fit(NamedTuple):
    effects: Tables
    scores: Tables  # Zᵀ × the weighted residuals


class Spread(NamedTuple):
    """Each row's variance of η given β, in parts."""

    blocks: dict[tuple[int, int], Float[Array, "pairs q r"]]  # covariances of the effects of two terms
    pairs: dict[tuple[int, int], Array]  # each row's block, for two different terms
    extra: Float[Array, " rows"] | None  # what the blocks leave out


class Solved(NamedTuple):
    beta: Float[Array, "p 1"]
    mean: Fit
    shift: Fit | None  # Laplace's: the mean less the mode
    spread: Spread
    information: list[Float[Array, "levels q q"]]  # each `Z_iᵀV⁻¹Z_i`
    average: Callable[[Coordinates, Array], Float[Array, "m m"]]  # the average information, or else this
    memory: Any  # the solver's own
    converged: Bool[Array, ""]

    @property
    def mode(self) -> Fit:
        """For Laplace's method. The others predict the effects by their mean."""
        return self.mean if self.shift is None else jax.tree.map(xp.subtract, self.mean, self.shift)


def reference(problem: Problem) -> Problem:
    """From the problem that the prior weights give. The response has no units to take out."""
    return problem._replace(ols=xp.zeros_like(problem.ols), y_scale=xp.ones(()), has_residual=xp.array(True))


def working_rows(rows: Rows, sites: Sites) -> Rows:
    y = _over(sites.linear if sites.skew is None else sites.linear + sites.skew, sites)
    return reweighted(rows, y if rows.offset is None else y - rows.offset, sites.precision)


def working_model(problem: Problem, sites: Sites, tilt: Float[Array, "p 1"]) -> Working:
    """`tilt` adds `tiltᵀβ` to the log-likelihood."""
    rows, maps = working_rows(problem.rows, sites), [levels.columns.used for levels in problem.terms]
    gram, sums = weighted_products(rows, problem.fixed.used, maps)
    terms = tuple(old._replace(**new._asdict()) for old, new in zip(problem.terms, sums, strict=True))
    skews = None
    if sites.skew is not None:
        raw = response_products(reweighted(rows, _over(sites.skew, sites), sites.precision))
        skews = [apply(each.T, raw[k]) for k, each in enumerate(maps)]
    XX = gram[:-1, :-1] + xp.diag(~problem.fixed.kept)
    return Working(problem._replace(rows=rows, terms=terms), XX, gram[:-1, -1:] + tilt, skews)


def _over(values: Array, sites: Sites) -> Array:
    return values / xp.maximum(sites.precision, 1e-300)
