"""The dense block's columns in the inverse of the mixed-model equations.

Their rows for β are `(XᵀV⁻¹X)⁻¹`, the `(XᵀX̃)⁻¹` of the paper's (48). Found this way it is a sum of positive terms, where
`XᵀX̃` is a small difference of large ones.
"""

from typing import NamedTuple

import jax
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, in_batches, linalg, put, xp
from jaxslopes.engine.levels import dense as block
from jaxslopes.engine.levels.conjugate_gradients import solve
from jaxslopes.engine.levels.equations import Equations, Vector, blank, slack
from jaxslopes.engine.levels.small import post_multiply

TOL = 1e-7
# The equations have no eigenvalue below 1, so a squared residual bounds the relative error of a variance.
ERROR = 1e-5


class Columns(NamedTuple):
    dense: Float[Array, "d d"]
    spherical: list[Float[Array, "d levels q"]]
    fits: list[Float[Array, "p levels q"]]  # ZᵀV⁻¹X (XᵀV⁻¹X)⁻¹


def inverse_columns(equations: Equations) -> tuple[Columns, Bool[Array, ""]]:
    """Also returns whether all solves converged."""
    problem, dense = equations.problem, equations.dense
    d, p = len(dense.Fy), len(problem.ols)

    # With these right-hand sides the answer is at least the identity, so an absolute error is a relative one too.
    largest, roots = equations.largest, [each.root for each in equations.blocks]
    basis = linalg.cholesky(equations.precisions[largest])

    def step(indices: Array, state: tuple[Columns, Array]) -> tuple[Columns, Array]:
        request = blank(problem, TOL, columns=len(indices))._replace(residual=ERROR * slack(problem))
        fixed, small = block.split(problem, dense, basis[:, indices])
        rhs = Vector(fixed, [small.get(k, zero) for k, zero in enumerate(request.offset)])
        solved = solve(equations, request._replace(rhs=rhs))
        new = Columns(block.join(problem, dense, *solved.solution), solved.solution.random, solved.fits)
        columns = jax.tree.map(
            lambda table, each: put(table, indices, xp.moveaxis(each, -1, 0)), state[0], new
        )
        return columns, state[1] & solved.converged.all()

    tables = ([xp.zeros((d, *levels.Zy.shape)) for levels in problem.terms] for _ in range(2))
    state = Columns(xp.zeros((d, d)), *tables), xp.array(True)
    if d:
        state = in_batches(0, d, step, state, problem.rows)
    (square, spherical, fits), solved = state
    # Adding each solution's products with the residuals leaves only the square of the solves' error.
    square, back = square @ basis, linalg.invert_lower(basis).T
    for k in equations.rest:
        residuals = -spherical[k] - post_multiply(fits[k], roots[k])
        square = square + xp.tensordot(residuals, spherical[k], axes=((1, 2), (1, 2)))
    square = back @ square @ back.T
    return Columns(
        (square + square.T) / 2,
        [xp.tensordot(back, table, axes=1) for table in spherical],
        [xp.tensordot(back[:p], table, axes=1) for table in fits],
    ), solved
