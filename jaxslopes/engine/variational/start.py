"""The variances from which a fit starts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, linalg, times, xp
from jaxslopes.engine.covariances import cone
from jaxslopes.engine.covariances.scoring import scoring_step
from jaxslopes.engine.inputs.term import structured_spans
from jaxslopes.engine.levels.posterior import information, posterior
from jaxslopes.engine.levels.problem import Levels, Problem
from jaxslopes.engine.levels.small import outer_sum, spectral
from jaxslopes.engine.search import units
from jaxslopes.engine.variational.moments import moments

# Moments that serve as a start are raised to this share of y's variance: printed EM cannot leave zero.
START_FLOOR = 1e-3


class Start(NamedTuple):
    """Variances in the problem's coordinates, and whether a fit can start from them."""

    relative: list[Float[Array, "q q"]]
    sigma2: Float[Array, ""]
    usable: Bool[Array, ""]


def given(problem: Problem, covariances: list[Float[Array, "q q"]], sigma2: Float[Array, ""]) -> Start:
    """The caller's variances, which are usable if they are valid covariances and a positive, finite σ²."""
    valid = [is_covariance(*each) for each in zip(covariances, problem.patterns, strict=True)]
    usable = xp.all(xp.array(valid)) & (sigma2 > 0) & xp.isfinite(sigma2)
    return Start(*units.variances_in(problem, covariances, sigma2), usable)


def at_moments(problem: Problem) -> Start:
    """The moment estimates, which are usable if σ² is positive."""
    covariances, sigma2 = moments(problem)
    return Start([covariance / sigma2 for covariance in covariances], sigma2, sigma2 > 0)


def near_moments(problem: Problem) -> Start:
    """The moment estimates, with every variance raised to at least `START_FLOOR`."""
    covariances, sigma2 = moments(problem)
    sigma2 = xp.maximum(sigma2, START_FLOOR)
    floors = [START_FLOOR * unit for unit in _identities(problem)]
    by_term = zip(covariances, floors, problem.patterns, strict=True)
    relative = [(spectral(matrix - floor, free, 1) + floor) / sigma2 for matrix, floor, free in by_term]
    return Start(relative, sigma2, xp.array(True))


def identity(problem: Problem) -> Start:
    """Σ = I and σ² = 1 in the caller's units."""
    return Start(*units.variances_in(problem, _identities(problem), xp.ones(())), xp.array(True))


def typical(problem: Problem) -> Start:
    """Σ near I and σ² = 1 in the problem's coordinates, so that the caller's units change nothing."""
    return Start([_typical(problem, levels) for levels in problem.terms], xp.ones(()), xp.array(True))


def alone(problem: Problem) -> Start:
    """The variances after one scoring step for each term, as if it were the only one.

    That finds the right order of magnitude.
    """
    relative = []
    for levels, free, term in zip(problem.terms, problem.patterns, problem.rows.terms, strict=False):
        first = _typical(problem, levels)
        sums = levels.Zy[:, :, None]
        block = posterior(levels, first, free)
        scores = sums - times(levels.ZZ, block.shrink(sums))
        n = xp.array(np.inf, float)  # so that σ² counts as known
        if structured_spans(term):
            stepped = _balanced_step(levels, first, information(levels, block), scores, free)
        else:
            stepped, _ = scoring_step(levels, first, information(levels, block), scores, n, free)
        margin = 0.1 * xp.diag(levels.columns.kept) * levels.n_seen / problem.n
        relative.append(stepped + margin)
    return Start(relative, xp.ones(()), xp.array(True))


def is_covariance(matrix: Float[Array, "q q"], free: Bool[np.ndarray, "q q"]) -> Bool[Array, ""]:
    """Whether the matrix is symmetric, positive semidefinite and zero outside `free`.

    Each need hold only to within float32's rounding.
    """
    variances = xp.diagonal(matrix)
    scale = xp.sqrt(xp.where(variances > 0, variances, 1))
    scaled = matrix / xp.outer(scale, scale)
    shaped = xp.abs(scaled - xp.where(free, scaled.T, 0)).max() < 1e-6
    values, _ = linalg.eigh(scaled)
    return shaped & (variances >= 0).all() & (values[0] > -1e-6)


def _balanced_step(
    levels: Levels, first: Array, informed: Float[Array, "levels q q"], scores: Array, free: np.ndarray
) -> Float[Array, "q q"]:
    """A scoring step as if all levels were alike, which a wide term can afford. It ignores any structure."""
    total = informed.sum(axis=0)
    axes, inverse = cone.frame(total, levels.columns.kept, levels.n_seen, free)
    point = inverse @ first @ inverse - axes @ (total - outer_sum(scores)) @ axes
    kept = xp.outer(levels.columns.kept, levels.columns.kept)
    return xp.where(kept, axes @ spectral(point, free, 1) @ axes, 0)


def _typical(problem: Problem, levels: Levels) -> Float[Array, "q q"]:
    """A diagonal relative covariance that suits a typical level. It is the identity if levels are alike.

    A few very heavy rows would make the identity far too small for the other levels.
    """
    squares = xp.diagonal(levels.ZZ, axis1=1, axis2=2)
    present = squares > 1e-14 * problem.n
    log_sum = xp.log(xp.where(present, squares, 1)).sum(axis=0)
    geometric_mean = xp.exp(log_sum / xp.maximum(present.sum(axis=0), 1))
    variances = xp.maximum(0.1 * problem.n / levels.n_seen / geometric_mean, 1)
    return xp.diag(levels.columns.kept * variances)


def _identities(problem: Problem) -> list[Float[Array, "q q"]]:
    """Each term's identity matrix, with zeros for its dropped columns."""
    return [xp.diag(levels.columns.kept.astype(float)) for levels in problem.terms]
