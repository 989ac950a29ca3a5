"""The method of moments: quadratic forms in the OLS residual r, matched to their expectations.

Each term gives `T = Σ_i s_i s_iᵀ`, where `s_i` holds each column's `zᵀr / ‖z‖` within level i, or zero if
the column vanishes there. For a diagonal entry the statistic is `rᵀr - T`, the residual left by
regressing on that column level by level. With the centred sum of squares, those are the paper's 2p + 3
equations. Each free entry off the diagonal adds `T` itself, so there is an equation for every unknown.
"""

import numpy as np
from jaxtyping import Float

from jaxslopes.engine.backend import Array, Chunk, apply, linalg, xp
from jaxslopes.engine.covariances import cone
from jaxslopes.engine.levels.problem import Levels, Problem
from jaxslopes.engine.levels.small import spectral
from jaxslopes.engine.rows.pairs import pair_gram
from jaxslopes.engine.rows.products import constant_products


def moments(problem: Problem) -> tuple[list[Float[Array, "q q"]], Float[Array, ""]]:
    """The moment estimates of the covariances, made positive semidefinite, and of σ², which may be negative."""
    expected, observed = equations(problem)
    scale = xp.linalg.norm(expected, axis=1)
    scale = xp.where(scale > 0, scale, 1)
    # Least squares, since a column of zeros or a redundant term leaves some unknowns undetermined.
    solution = linalg.least_squares(expected / scale[:, None], observed / scale)
    edges = np.cumsum([np.triu(free).sum() for free in problem.patterns])
    *packed, sigma2 = xp.split(solution, edges)
    by_term = zip(packed, problem.patterns, strict=True)
    covariances = [spectral(cone.unpack(vector, free), free, 1) for vector, free in by_term]
    return covariances, sigma2[0]


def equations(problem: Problem) -> tuple[Float[Array, "m+1 m+1"], Float[Array, " m+1"]]:
    """The two sides of `expected @ unknowns = observed`, the paper's (23) to (26).

    The unknowns are each term's packed covariance and then σ².
    """
    terms = problem.terms
    patterns = problem.patterns
    n = problem.n
    scales = [_inverse_norms(levels) for levels in terms]
    in_total = [cone.pack(levels.ZZ.sum(axis=0), free) for levels, free in zip(terms, patterns, strict=True)]
    total = xp.concatenate([*in_total, n[None]])  # E[rᵀr]; rᵀr itself is n in these coordinates

    expected = []
    observed = []
    for k, (levels, scale, free) in enumerate(zip(terms, scales, patterns, strict=True)):
        own = levels.ZZ * scale[:, :, None]
        by_term = []
        for other, other_free in enumerate(patterns):
            fourth = xp.tensordot(own, own, axes=(0, 0)) if other == k else _pairs(problem, k, other, scale)
            by_unknown = cone.pack(fourth.transpose(0, 2, 1, 3), other_free)
            by_term.append(cone.pack(by_unknown.transpose(2, 0, 1), free).T)
        noise = cone.pack(xp.sum(own * scale[:, None, :], axis=0), free)
        scores = levels.Zy * scale
        on_diagonal = cone.pack(xp.diag(levels.columns.kept.astype(float)), free)
        expected.append(xp.outer(on_diagonal, total) - xp.column_stack([*by_term, noise]))
        observed.append(on_diagonal * n - cone.pack(scores.T @ scores, free))

    mean_row, mean_square = _mean(problem)
    expected.append(total - mean_row)
    observed.append((n - mean_square)[None])
    return xp.vstack(expected), xp.concatenate(observed)


def _inverse_norms(levels: Levels) -> Float[Array, "levels q"]:
    """`1 / ‖z‖` for each column in each level, or zero where the column vanishes."""
    squares = xp.diagonal(levels.ZZ, axis1=1, axis2=2)
    present = squares > 1e-12 * squares.sum(axis=1, keepdims=True)
    return xp.where(present, 1 / xp.sqrt(xp.where(present, squares, 1)), 0)


def _pairs(problem: Problem, k: int, other: int, scale: Float[Array, "levels q"]) -> Float[Array, "q r q r"]:
    """`Σ C ⊗ C` over pairs of levels, with `C = scale · Z_kᵀZ_other` summed over all of a pair's rows."""
    left, right = (problem.terms[index].columns.used for index in (k, other))

    def features(chunk: Chunk) -> Array:
        own = chunk.terms[k]
        scaled = chunk.weigh(own.Z @ left) * xp.take(scale, own.ids, axis=0, mode="clip")
        products = scaled[:, :, None] * (chunk.terms[other].Z @ right)[:, None, :]
        return products.reshape(len(scaled), -1)

    shape = (len(left), len(right))
    return pair_gram(problem.rows, (k, other), features, shape[0] * shape[1]).reshape(*shape, *shape)


def _mean(problem: Problem) -> tuple[Float[Array, " m+1"], Float[Array, ""]]:
    """The expectation and the value of `(Σwr)² / Σw`, which centring takes from `rᵀr`."""
    by_level, (weight, residual) = constant_products(problem.rows, problem.ols)
    row = []
    for levels, sums, free in zip(problem.terms, by_level.values(), problem.patterns, strict=True):
        whitened = apply(levels.columns.used.T, sums)[:, :, 0]
        row.append(cone.pack(whitened.T @ whitened, free) / weight)
    return xp.concatenate([*row, xp.ones(1)]), (residual / problem.y_scale) ** 2 / weight
