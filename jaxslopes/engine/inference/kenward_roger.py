"""Kenward and Roger's (1997) small-sample adjustment of a REML fit, from one factorisation.

V is linear in the variances, and the adjustment is the same in any linear coordinates. Ours are the relative
covariances and the scale of V itself, along which every product has a closed form.
"""

from typing import NamedTuple

from jaxtyping import Float

from jaxslopes.engine.backend import Array, apply, fori_loop, linalg, put, xp
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import gram
from jaxslopes.engine.likelihood.deviance import Objective
from jaxslopes.engine.solvers.interface import Covariances, Solver, Tolerance, Traces

# Of any differences behind Fisher's information, relative to the variances.
WIDTH = 1e-5


class Adjustment(NamedTuple):
    root: Float[Array, "p p"]  # the usual covariance of β̂ is rootᵀ root, in the caller's units
    perturbations: Float[Array, "perturbations p p"]  # its error between those roots
    inflation: Float[Array, "p p"]  # the adjusted covariance is rootᵀ inflation root


def kenward_roger(problem: Problem, solver: Solver, relative: Covariances) -> Adjustment:
    """Sums `XᵀV⁻¹V_aPV_aV⁻¹X` over independent errors a of the variances. The solver must give Fisher's information."""
    objective = Objective(problem, solver, restricted=True)
    point = objective.at(relative)
    traces = objective.exact_traces(point)
    errors = _variance_errors(traces, objective.df)

    # `ZᵀV⁻¹X`, for a basis of X in which β̂'s covariance is the identity.
    uncertainty = point.equations.uncertainty(None, effects=False)
    factor = linalg.cholesky(uncertainty.gls)
    whitener = linalg.invert_lower(factor)
    scores = [xp.tensordot(whitener, fits, axes=1).transpose(1, 2, 0) for fits in uncertainty.fits]
    identity = xp.eye(len(factor))

    def add(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        perturbations, inflation = state
        moves = traces.coordinates.move(errors[index, :-1])
        moved = [apply(move, each) for move, each in zip(moves, scores, strict=True)]
        projected = sum(map(gram, moved, point.equations.project(moved, Tolerance())[0]), 0 * identity)
        perturbation = sum(map(gram, scores, moved), errors[index, -1] * identity)
        return put(perturbations, index, perturbation), inflation + projected + projected.T

    perturbations, inflation = fori_loop(
        0, len(errors), add, (xp.zeros((len(errors), *factor.shape)), identity)
    )
    root = problem.y_scale * xp.sqrt(point.estimate.sigma2) * factor.T @ problem.fixed.used.T
    return Adjustment(root, perturbations, inflation)


def _variance_errors(traces: Traces, df: Array) -> Float[Array, "m+1 m+1"]:
    """Rows whose outer products sum to the covariance of the coordinates and V's scale, by the expected information."""
    assert traces.fisher
    with_scale = traces.coordinates.slope(traces.totals)
    information = xp.block(
        [[traces.fisher(xp.array(WIDTH)), with_scale[:, None]], [with_scale[None], df.reshape(1, 1)]]
    )
    sizes = xp.sqrt(xp.maximum(xp.diagonal(information), 1e-12))
    values, vectors = linalg.eigh(information / xp.outer(sizes, sizes))
    return xp.where(values > 1e-8, xp.sqrt(2 / xp.abs(values)), 0)[:, None] * vectors.T / sizes[None]
