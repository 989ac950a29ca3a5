"""The exact profiled deviance, -2 times the logarithm of the paper's (28), and its derivatives in closed form.

Write `V = I + ZΨZᵀ`, P for its inverse projected off X, and `V_a` for its derivative in a direction a. Then
the gradient is `tr(PV_a) - yᵀPV_aPy / σ²`, or expected less observed. ML has `V⁻¹` for P in the traces.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslopes.engine.backend import Array, apply, linalg, put, while_loop, xp
from jaxslopes.engine.levels import cholesky
from jaxslopes.engine.levels.cholesky import Factor, Gram, Inverse, Root
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import diagonals, outer_sum, symmetric
from jaxslopes.engine.search.driver import Estimate

EPSILON = 2.0**-52
# If the effects leave less than this share of a column's sum of squares, it is summed from the rows.
CANCELLED = 1e-4


class Point(NamedTuple):
    """All that one factorisation gives."""

    estimate: Estimate
    roots: list[Root]
    factor: Factor
    gls: Float[Array, "p p"]  # the lower Cholesky factor's inverse, for XᵀV⁻¹X
    fixed: Float[Array, "effects p"]  # `ΛᵀZᵀV⁻¹X @ gls.T`
    scores: list[Float[Array, "levels q 1"]]  # ZᵀPy
    log_det: Float[Array, ""]  # of V and XᵀV⁻¹X
    rounding: Float[Array, ""]  # the relative error that cancellation may have left


def evaluate(problem: Problem, gram: Gram, relative: list[Float[Array, "q q"]], restricted: bool) -> Point:
    """GLS and BLUP, the paper's (7) and (8), with the profiled σ²."""
    p, df = len(problem.ols), problem.df(restricted)
    roots = [cholesky.root(*each) for each in zip(relative, problem.patterns, strict=True)]
    factor = cholesky.factorise(gram, roots)

    def by_term(matrices: list[Array], vectors: Array) -> list[Array]:
        return [apply(*each) for each in zip(matrices, factor.unstack(vectors), strict=True)]

    sums = [xp.concatenate([levels.ZX, levels.Zy[:, :, None]], axis=2) for levels in problem.terms]
    rhs = factor.stack([apply(root.matrix.T, each) for root, each in zip(roots, sums, strict=True)])
    spherical, exact = cholesky.solve(factor, rhs), [root.exact for root in roots]
    totals = xp.append(xp.ones(p), problem.n)
    upper = linalg.cholesky(xp.diag(totals) - rhs.T @ spherical).T
    lost = ~xp.all(xp.diagonal(upper) ** 2 > CANCELLED * totals)

    def from_rows(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """A sum of squares, which an error in the effects enters only squared. Each turn whitens the next."""
        upper, _, turns = state
        whitener = linalg.invert_lower(upper.T).T
        v = spherical @ whitener
        products = problem.residual_products(whitener, by_term(exact, v)) + v.T @ v
        squares = xp.diagonal(products)
        better = linalg.cholesky(products + xp.diag(squares * (p + 1) * EPSILON)).T
        return better @ upper, xp.any(xp.diagonal(better) ** 2 < CANCELLED * squares), turns + 1

    first = xp.where(lost, xp.diag(totals**0.5), upper), lost, xp.zeros((), int)
    upper = while_loop(lambda state: state[1] & (state[2] < 3), from_rows, first)[0]
    gls, sigma2 = linalg.invert_lower(upper[:p, :p].T), upper[p, p] ** 2 / df
    beta = gls.T @ upper[:p, p:]
    v, pivots = spherical[:, p:] - spherical[:, :p] @ beta, factor.pivots
    log_det, fixed_log_det = xp.log(pivots).sum(), 2 * xp.log(xp.diagonal(upper)[:p]).sum()
    deviance = df * (1 + xp.log(2 * np.pi * sigma2)) + log_det + restricted * fixed_log_det
    amplified = xp.maximum(((1 + factor.diagonal) / pivots).max(), _condition(problem, roots))
    return Point(
        Estimate(beta, by_term(exact, v), relative, sigma2, deviance),
        roots,
        factor,
        gls,
        spherical[:, :p] @ gls.T,
        by_term([root.inverse.T for root in roots], v),
        log_det + fixed_log_det,
        EPSILON * amplified,
    )


def expected(point: Point, inverse: Inverse, restricted: bool) -> list[Float[Array, "q q"]]:
    """Each term's `Σ_i Z_iᵀPZ_i`."""
    by_term = zip(point.roots, inverse.complements, point.factor.unstack(point.fixed), strict=True)
    return [
        root.inverse.T @ (own.sum(axis=0) - (outer_sum(fixed) if restricted else 0)) @ root.inverse
        for root, own, fixed in by_term
    ]


def average_information(point: Point, moves: list[Float[Array, "m q q"]]) -> Float[Array, "m m"]:
    """`yᵀPV_aPV_bPy / σ²`, for m changes in the covariances."""
    return score_products(point.factor, point.roots, point.fixed, point.scores, moves) / point.estimate.sigma2


def score_products(
    factor: Factor,
    roots: list[Root],
    fixed: Float[Array, "effects p"],
    scores: list[Array],
    moves: list[Array],
) -> Float[Array, "m m"]:
    """The same without σ², from a point's fields."""
    by_term = zip(roots, moves, scores, strict=True)
    x = factor.stack([xp.tensordot(s[:, :, 0], (r.inverse @ move).T, axes=1) for r, move, s in by_term])
    along = fixed.T @ x
    products = x.T @ cholesky.solve(factor, cholesky.multiply(factor, x)) - along.T @ along
    return (products + products.T) / 2


def dense_fisher(
    point: Point, inverse: Inverse, moves: list[Float[Array, "m q q"]], restricted: bool, skipped: int
) -> Float[Array, "m m"]:
    """`tr(PV_aPV_b)`, for the parts of the changes that are in all terms, or in all but the eliminated ones."""
    sparsity, total = point.factor.sparsity, xp.zeros((len(moves[0]),) * 2)
    first, places = sparsity.starts[skipped], range(skipped, len(sparsity.order))
    if not places:
        return total
    diagonal = xp.concatenate([diagonals(inverse.complements[sparsity.order[a]]).ravel() for a in places])
    C = symmetric(inverse.dense) if skipped else cholesky.solve(point.factor, xp.eye(len(diagonal)))
    whole = put(-C, np.diag_indices(len(C)), diagonal)
    whole = whole - point.fixed[first:] @ point.fixed[first:].T if restricted else whole
    span = {a: slice(sparsity.starts[a] - first, sparsity.starts[a + 1] - first) for a in places}
    scaled = [root.inverse @ move @ root.inverse.T for root, move in zip(point.roots, moves, strict=True)]
    for a in places:
        for b in places:
            block = whole[span[a], span[b]].reshape(*sparsity.shapes[a], *sparsity.shapes[b])
            fourth = xp.tensordot(block, block, axes=((0, 2), (0, 2)))
            half = xp.tensordot(scaled[sparsity.order[a]], fourth, axes=((1, 2), (0, 2)))
            total = total + xp.tensordot(half, scaled[sparsity.order[b]], axes=((1, 2), (1, 2)))
    return total


def _condition(problem: Problem, roots: list[Root]) -> Float[Array, ""]:
    """A small variance along an oblique direction is a difference of Ψ's entries."""
    ratios = []
    for levels, root in zip(problem.terms, roots, strict=True):
        variances = (root.matrix**2).sum(axis=0) + levels.n_seen / problem.n
        entries = xp.abs(root.matrix) @ xp.abs(root.matrix).T
        axes = xp.abs(root.matrix) / xp.linalg.norm(root.matrix, axis=0, keepdims=True)
        ratios.append((xp.diagonal(axes.T @ entries @ axes) / variances).max())
    return xp.array(ratios).max()
