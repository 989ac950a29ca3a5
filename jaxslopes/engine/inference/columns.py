"""The dense block's columns in the inverse of the mixed-model equations.

Their rows for β are `(XᵀV⁻¹X)⁻¹`, the `(XᵀX̃)⁻¹` of the paper's (48). Found this way it is a sum of positive terms, where
`XᵀX̃` is a small difference of large ones.
"""

from typing import NamedTuple

import jax
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, in_batches, put, xp
from jaxslopes.engine.levels import dense as block
from jaxslopes.engine.levels.equations import Equations, Vector, blank, solve

TOL = 1e-7


class Columns(NamedTuple):
    dense: Float[Array, "d d"]
    spherical: list[Float[Array, "d levels q"]]
    fits: list[Float[Array, "p levels q"]]  # ZᵀV⁻¹X (XᵀV⁻¹X)⁻¹


def inverse_columns(equations: Equations) -> tuple[Columns, Bool[Array, ""]]:
    """Also returns whether all solves converged."""
    problem, dense = equations.problem, equations.dense
    d, p = len(dense.Fy), len(problem.ols)

    def step(indices: Array, state: tuple[Columns, Array]) -> tuple[Columns, Array]:
        request = blank(problem, TOL, columns=len(indices))
        fixed, small = block.split(problem, dense, xp.eye(d)[:, indices])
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
    return Columns((square + square.T) / 2, spherical, [table[:p] for table in fits]), solved
