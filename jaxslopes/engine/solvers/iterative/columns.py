"""The dense block's columns in the inverse of the mixed-model equations.

Their rows for β are `(XᵀV⁻¹X)⁻¹`, the `(XᵀX̃)⁻¹` of the paper's (48). Found this way it is a sum of positive terms, where
`XᵀX̃` is a small difference of large ones.
"""

from typing import NamedTuple

import jax
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, in_batches, linalg, put, xp
from jaxslopes.engine.levels.small import post_multiply
from jaxslopes.engine.solvers.interface import slack
from jaxslopes.engine.solvers.iterative import dense as block
from jaxslopes.engine.solvers.iterative.conjugate_gradients import solve
from jaxslopes.engine.solvers.iterative.system import System, blank

TOL = 1e-7
# The equations have no eigenvalue below 1, so a squared residual bounds the relative error of a variance.
ERROR = 1e-5


class Columns(NamedTuple):
    dense: Float[Array, "d d"]
    spherical: list[Float[Array, "d levels q"]]
    fits: list[Float[Array, "p levels q"]]  # ZᵀV⁻¹X (XᵀV⁻¹X)⁻¹


def inverse_columns(system: System) -> tuple[Columns, Bool[Array, ""]]:
    """The columns, by one solve for each, and whether all of those converged."""
    problem, dense = system.problem, system.dense
    d = len(dense.FF)
    # With these right-hand sides the answer is at least the identity, so an absolute error is a relative one too.
    basis = linalg.cholesky(system.precisions[system.largest])

    def step(indices: Array, state: tuple[Columns, Array]) -> tuple[Columns, Array]:
        fixed, small = block.split(problem, dense, basis[:, indices])
        request = blank(problem, TOL, columns=len(indices)).with_random(small)
        request = request._replace(rhs=request.rhs._replace(fixed=fixed), residual=ERROR * slack(problem))
        solved = solve(system, request)
        new = Columns(block.join(problem, dense, *solved.solution), solved.solution.random, solved.fits)
        columns = jax.tree.map(
            lambda table, each: put(table, indices, xp.moveaxis(each, -1, 0)), state[0], new
        )
        return columns, state[1] & solved.converged.all()

    def tables() -> list[Array]:
        return [xp.zeros((d, *levels.Zy.shape)) for levels in problem.terms]

    state = Columns(xp.zeros((d, d)), tables(), tables()), xp.array(True)
    (square, spherical, fits), solved = in_batches(0, d, step, state, problem.rows, d) if d else state

    # Adding each solution's products with the residuals leaves only the square of the solves' error.
    square = square @ basis
    for k in system.rest:
        residuals = -spherical[k] - post_multiply(fits[k], system.blocks[k].root)
        square = square + xp.tensordot(residuals, spherical[k], axes=((1, 2), (1, 2)))
    back = linalg.invert_lower(basis).T
    square = back @ square @ back.T
    spherical = [xp.tensordot(back, table, axes=1) for table in spherical]
    fits = [xp.tensordot(back[: len(problem.XX)], table, axes=1) for table in fits]
    return Columns((square + square.T) / 2, spherical, fits), solved
