"""The dense block's columns in the inverse of the mixed-model equations.

Their rows for β are `(XᵀV⁻¹X)⁻¹`, the `(XᵀX̃)⁻¹` of the paper's (48). Found this way it is a sum of positive terms, where
`XᵀX̃` is a small difference of large ones.
"""

from typing import NamedTuple

import jax
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, apply, in_batches, linalg, map_levels, put, xp
from jaxslopes.engine.levels.small import gram, post_multiply
from jaxslopes.engine.solvers.interface import Covariances, Tables, slack
from jaxslopes.engine.solvers.iterative import dense as block
from jaxslopes.engine.solvers.iterative.conjugate_gradients import solve
from jaxslopes.engine.solvers.iterative.system import System, blank

TOL = 1e-7
# The equations have no eigenvalue below 1, so a squared residual bounds the relative error of a variance.
ERROR = 1e-5


class Columns(NamedTuple):
    """A term's effects in the columns are `maps[k] @ tables[k]`.

    These can be the largest arrays of a fit. The largest term's effects are `-Ψ` times its fits, so one table holds both.
    """

    dense: Float[Array, "d d"]
    maps: Covariances
    tables: list[Float[Array, "levels q d"]]
    fits: list[Float[Array, "p levels q"]]  # ZᵀV⁻¹X (XᵀV⁻¹X)⁻¹


class _Solutions(NamedTuple):
    dense: Float[Array, "d d"]
    spherical: dict[int, Float[Array, "levels q d"]]  # of all terms but the largest
    fits: Tables


def inverse_columns(system: System) -> tuple[Columns, Bool[Array, ""]]:
    """The columns, by one solve for each, and whether all of those converged."""
    problem, dense = system.problem, system.dense
    d = len(dense.FF)
    others = problem.rows.by_size[1:]
    # With these right-hand sides the answer is at least the identity, so an absolute error is a relative one too.
    basis = linalg.cholesky(system.precisions[system.largest])

    def step(indices: Array, state: tuple[_Solutions, Array]) -> tuple[_Solutions, Array]:
        fixed, small = block.split(problem, dense, basis[:, indices])
        request = blank(problem, TOL, columns=len(indices)).with_random(small)
        request = request._replace(rhs=request.rhs._replace(fixed=fixed), residual=ERROR * slack(problem))
        solved = solve(system, request)
        spherical = {k: solved.solution.random[k] for k in others}
        new = _Solutions(block.join(problem, dense, *solved.solution), spherical, solved.fits)
        found = jax.tree.map(lambda table, each: put(table, (..., indices), each), state[0], new)
        return found, state[1] & solved.converged.all()

    def table(k: int) -> Float[Array, "levels q d"]:
        return xp.zeros((*problem.terms[k].Zy.shape, d))

    nothing = _Solutions(
        xp.zeros((d, d)), {k: table(k) for k in others}, [table(k) for k in range(len(problem.terms))]
    )
    state = nothing, xp.array(True)
    (square, spherical, fits), solved = in_batches(0, d, step, state, problem.rows, d) if d else state

    # Adding each solution's products with the residuals leaves only the square of the solves' error.
    square = square.T @ basis
    for k in system.rest:
        residuals = -spherical[k] - apply(system.blocks[k].root, fits[k])
        square = square + gram(residuals, spherical[k])
    back = linalg.invert_lower(basis).T
    square = back @ square @ back.T

    # With the columns before the effects, sums over the levels need no copy.
    fits = [map_levels(lambda part: post_multiply(part, back.T).mT, each) for each in fits]
    maps = [each.root if k in others else -each.root @ each.root for k, each in enumerate(system.blocks)]
    tables = [post_multiply(spherical[k], back.T) if k in others else each.mT for k, each in enumerate(fits)]
    fits = [each[:, : len(problem.XX)].transpose(1, 0, 2) for each in fits]
    return Columns((square + square.T) / 2, maps, tables, fits), solved
