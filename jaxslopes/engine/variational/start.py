"""The variances from which a fit starts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, linalg, times, xp
from jaxslopes.engine.levels.posterior import information, posterior
from jaxslopes.engine.levels.problem import Levels, Problem
from jaxslopes.engine.levels.small import spectral
from jaxslopes.engine.search import units
from jaxslopes.engine.search.scoring import scoring_step
from jaxslopes.engine.variational.moments import moments

# Moments that serve as a start are raised to this share of y's variance: printed EM cannot leave zero.
START_FLOOR = 1e-3


class Start(NamedTuple):
    relative: list[Float[Array, "q q"]]
    sigma2: Float[Array, ""]
    usable: Bool[Array, ""]


def given(problem: Problem, covariances: list[Float[Array, "q q"]], sigma2: Float[Array, ""]) -> Start:
    valid = [is_covariance(*each) for each in zip(covariances, problem.patterns, strict=True)]
    usable = xp.all(xp.array(valid)) & (sigma2 > 0) & xp.isfinite(sigma2)
    return Start(*units.variances_in(problem, covariances, sigma2), usable)


def at_moments(problem: Problem) -> Start:
    covariances, sigma2 = moments(problem)
    return Start([covariance / sigma2 for covariance in covariances], sigma2, sigma2 > 0)


def near_moments(problem: Problem) -> Start:
    covariances, sigma2 = moments(problem)
    sigma2 = xp.maximum(sigma2, START_FLOOR)
    floors = zip(covariances, (START_FLOOR * k for k in _identities(problem)), problem.patterns, strict=True)
    relative = [(spectral(c - floor, free, 1) + floor) / sigma2 for c, floor, free in floors]
    return Start(relative, sigma2, xp.array(True))


def identity(problem: Problem) -> Start:
    """Σ = I and σ² = 1 in the caller's units."""
    return Start(*units.variances_in(problem, _identities(problem), xp.ones(())), xp.array(True))


def typical(problem: Problem) -> Start:
    """The same in the problem's coordinates, so that the caller's units change nothing."""
    return Start([_typical(problem, levels) for levels in problem.terms], xp.ones(()), xp.array(True))


def alone(problem: Problem) -> Start:
    """One scoring step for each term, as if it were the only one. That finds the right order of magnitude."""
    relative = []
    for levels, free in zip(problem.terms, problem.patterns, strict=True):
        first, sums = _typical(problem, levels), levels.Zy[:, :, None]
        block = posterior(levels, first, free)
        scores = sums - times(levels.ZZ, block.shrink(sums))
        step = scoring_step(levels, first, information(levels, block), scores, xp.array(np.inf, float), free)[
            0
        ]
        relative.append(step + 0.1 * xp.diag(levels.columns.kept) * levels.n_seen / problem.n)
    return Start(relative, xp.ones(()), xp.array(True))


def is_covariance(matrix: Float[Array, "q q"], free: Bool[np.ndarray, "q q"]) -> Bool[Array, ""]:
    """Symmetric, positive semidefinite and zero outside `free`, to within float32's rounding."""
    variances = xp.diagonal(matrix)
    scale = xp.sqrt(xp.where(variances > 0, variances, 1))
    scaled = matrix / xp.outer(scale, scale)
    shaped = xp.abs(scaled - xp.where(free, scaled.T, 0)).max() < 1e-6
    return shaped & (variances >= 0).all() & (linalg.eigh(scaled)[0][0] > -1e-6)


def _typical(problem: Problem, levels: Levels) -> Float[Array, "q q"]:
    """The identity, if levels are alike. A few very heavy rows would make that far too small for the others."""
    squares = xp.diagonal(levels.ZZ, axis1=1, axis2=2)
    present = squares > 1e-14 * problem.n
    typical = xp.exp(xp.log(xp.where(present, squares, 1)).sum(axis=0) / xp.maximum(present.sum(axis=0), 1))
    return xp.diag(levels.columns.kept * xp.maximum(0.1 * problem.n / levels.n_seen / typical, 1))


def _identities(problem: Problem) -> list[Float[Array, "q q"]]:
    return [xp.diag(levels.columns.kept.astype(float)) for levels in problem.terms]
