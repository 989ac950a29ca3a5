"""The dense block's columns in the inverse of the mixed-model equations.

Their rows for β are `(XᵀV⁻¹X)⁻¹`, the `(XᵀX̃)⁻¹` of the paper's (48). Found this way it is a sum of positive terms, where
`XᵀX̃` is a small difference of large ones.
"""

from typing import NamedTuple

import jax
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, apply, in_batches, linalg, map_levels, put, xp
from jaxslopes.engine.levels.small import gram, post_multiply
from jaxslopes.engine.solvers.interface import Tables, slack
from jaxslopes.engine.solvers.iterative import dense as block
from jaxslopes.engine.solvers.iterative.conjugate_gradients import solve
from jaxslopes.engine.solvers.iterative.system import System, blank

TOL = 1e-7
# The equations have no eigenvalue below 1, so a squared residual bounds the relative error of a variance.
ERROR = 1e-5


class Columns(NamedTuple):
    dense: Float[Array, "d d"]
    # The columns' spherical effects are `solutions @ back.T`. They can be the largest arrays of a fit, so they are not formed.
    solutions: list[Float[Array, "levels q d"]]
    back: Float[Array, "d d"]
    fits: list[Float[Array, "p levels q"]]  # ZᵀV⁻¹X (XᵀV⁻¹X)⁻¹


class _Solutions(NamedTuple):
    dense: Float[Array, "d d"]
    spherical: Tables
    fits: Tables


def inverse_columns(system: System) -> tuple[Columns, Bool[Array, ""]]:
    """The columns, by one solve for each, and whether all of those converged."""
    problem, dense = system.problem, system.dense
    d = len(dense.FF)
    # With these right-hand sides the answer is at least the identity, so an absolute error is a relative one too.
    basis = linalg.cholesky(system.precisions[system.largest])

    def step(indices: Array, state: tuple[_Solutions, Array]) -> tuple[_Solutions, Array]:
        fixed, small = block.split(problem, dense, basis[:, indices])
        request = blank(problem, TOL, columns=len(indices)).with_random(small)
        request = request._replace(rhs=request.rhs._replace(fixed=fixed), residual=ERROR * slack(problem))
        solved = solve(system, request)
        new = _Solutions(block.join(problem, dense, *solved.solution), solved.solution.random, solved.fits)
        found = jax.tree.map(lambda table, each: put(table, (..., indices), each), state[0], new)
        return found, state[1] & solved.converged.all()

    def tables() -> Tables:
        return [xp.zeros((*levels.Zy.shape, d)) for levels in problem.terms]

    state = _Solutions(xp.zeros((d, d)), tables(), tables()), xp.array(True)
    (square, spherical, fits), solved = in_batches(0, d, step, state, problem.rows, d) if d else state

    # Adding each solution's products with the residuals leaves only the square of the solves' error.
    square = square.T @ basis
    for k in system.rest:
        residuals = -spherical[k] - apply(system.blocks[k].root, fits[k])
        square = square + gram(residuals, spherical[k])
    back = linalg.invert_lower(basis).T
    square = back @ square @ back.T

    def for_fixed(table: Float[Array, "levels q d"]) -> Float[Array, "levels p q"]:
        return post_multiply(table, back[: len(problem.XX)].T).mT

    fits = [map_levels(for_fixed, table).transpose(1, 0, 2) for table in fits]
    return Columns((square + square.T) / 2, spherical, back, fits), solved
