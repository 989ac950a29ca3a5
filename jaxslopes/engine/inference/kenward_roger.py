"""Kenward and Roger's (1997) small-sample adjustment of a REML fit, from one factorisation.

V is linear in the variances, and the adjustment is the same in any linear coordinates. Ours are the relative
covariances and the scale of V itself, along which every product has a closed form.
"""

from typing import NamedTuple

from jaxtyping import Float

from jaxslopes.engine.backend import Array, apply, linalg, xp
from jaxslopes.engine.levels import cholesky
from jaxslopes.engine.levels.cholesky import Gram
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.likelihood import deviance, direct


class Adjustment(NamedTuple):
    root: Float[Array, "p p"]  # the usual covariance of β̂ is rootᵀ root, in the caller's units
    perturbations: Float[
        Array, "perturbations p p"
    ]  # its error between those roots, by the expected information
    inflation: Float[Array, "p p"]  # the adjusted covariance is rootᵀ inflation root


def kenward_roger(problem: Problem, gram: Gram, relative: list[Float[Array, "q q"]]) -> Adjustment:
    point, coordinates = deviance.evaluate(problem, gram, relative, True), direct.frames_at(problem, relative)
    factor, identity = point.factor, xp.eye(len(problem.ols))
    inverse = cholesky.invert(factor)
    expected = coordinates.slope(deviance.expected(point, inverse, True))
    fisher = direct.fisher_information(
        problem, gram, point, inverse, coordinates, expected, xp.array(1e-5), True
    )
    information = xp.block([[fisher, expected[:, None]], [expected[None], problem.df(True).reshape(1, 1)]])
    sizes = xp.sqrt(xp.maximum(xp.diagonal(information), 1e-12))
    values, vectors = linalg.eigh(information / xp.outer(sizes, sizes))
    directions = xp.where(values > 1e-8, xp.sqrt(2 / xp.abs(values)), 0)[:, None] * vectors.T / sizes[None]

    scores = [
        apply(r.inverse.T, each) for r, each in zip(point.roots, factor.unstack(point.fixed), strict=True)
    ]
    perturbations, inflation = [], identity
    for perturbation in directions:
        by_term = zip(point.roots, coordinates.move(perturbation[:-1]), scores, strict=True)
        moved = factor.stack([apply(root.inverse @ move, each) for root, move, each in by_term])
        along = point.fixed.T @ moved
        perturbations.append(along + perturbation[-1] * identity)
        projected = moved.T @ cholesky.solve(factor, cholesky.multiply(factor, moved)) - along.T @ along
        inflation = inflation + projected + projected.T
    root = problem.y_scale * xp.sqrt(point.estimate.sigma2) * point.gls @ problem.fixed.used.T
    return Adjustment(root, xp.stack(perturbations), inflation)
