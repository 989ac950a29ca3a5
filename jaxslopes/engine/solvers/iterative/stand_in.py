"""A preconditioner for a lagged term, which knows that its effects can trade with the dense block's.

An ordinary term's preconditioner is the model with that term and the dense block's columns F alone. For a lagged
term, the diagonal blocks D of `ZᵀZ` beside the true `ZᵀF` and `FᵀF` need not be positive definite. So write
`F = ZU + E`, with U from least squares. The stand-in has `DU` for `ZᵀF` and `UᵀDU + EᵀE` for `FᵀF`. It is
positive semidefinite whatever U is, and nearly singular in just the directions in which the true products are.
"""

from typing import NamedTuple

from jaxtyping import Float

from jaxslopes.engine.backend import Array, in_batches, put, times, xp
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import gram, inverse_cholesky
from jaxslopes.engine.solvers import krylov

# Least squares stops when the energy that is left is this share of a column's sum of squares.
ENERGY = 1e-5
# The share of its trace that is added to a level's block, which may be singular.
RIDGE = 1e-6


class Club(NamedTuple):
    """The products of the dense block's columns F, with themselves and with one term's."""

    FF: Float[Array, "d d"]
    ZF: Float[Array, "levels q d"]


class _Point(NamedTuple):
    effects: Float[Array, "levels q columns"]
    residual: Float[Array, "levels q columns"]


def stand_in(problem: Problem, k: int, true: Club) -> Club:
    """The products that go with this lagged term's diagonal blocks."""
    if not len(true.FF):
        return true
    effects, residual = _least_squares(problem, k, true)
    ZF = times(problem.terms[k].ZZ, effects)
    FF = true.FF + gram(effects, ZF - true.ZF - residual)
    return Club((FF + FF.T) / 2, ZF)


def _least_squares(problem: Problem, k: int, true: Club) -> _Point:
    """U and `ZᵀE`, roughly, by conjugate gradients."""
    levels = problem.terms[k]
    ridges = RIDGE * xp.trace(levels.ZZ, axis1=1, axis2=2) + ~levels.seen
    whitener = inverse_cholesky(levels.ZZ + ridges[:, None, None] * xp.eye(levels.ZZ.shape[1])[None])
    inverse = times(whitener.mT, whitener)

    def step(indices: Array, found: _Point) -> _Point:
        rhs = true.ZF[:, :, indices]
        allowed = ENERGY * xp.diagonal(true.FF)[indices]

        def respond(effects: Array, first: Array) -> _Point:
            return _Point(effects, first * rhs - problem.cross(k, {k: effects})[0])

        operators = krylov.Operators(
            respond=respond,
            precondition=lambda residual: times(inverse, residual),
            scale=lambda point: allowed,
            converged=lambda point, energy, scale: energy <= scale,
        )
        origin = _Point(0 * rhs, 0 * rhs)
        point = krylov.conjugate_gradients(operators, times(inverse, rhs), origin)[0]
        return _Point(*(put(old, (..., indices), new) for old, new in zip(found, point, strict=True)))

    d = len(true.FF)
    return in_batches(0, d, step, _Point(xp.zeros(true.ZF.shape), xp.zeros(true.ZF.shape)), problem.rows, d)
