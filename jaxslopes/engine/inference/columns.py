"""The dense block's columns in the inverse of the mixed-model equations.

Their rows for β are `(XᵀV⁻¹X)⁻¹`, the paper's `(XᵀX̃)⁻¹`. Found this way it is a sum of positive terms, where
`XᵀX̃` is a small difference of large ones.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxslopes.engine.levels import dense as block
from jaxslopes.engine.levels.equations import Equations, Request, Solved, Vector, blank, solve
from jaxslopes.engine.levels.jobs import Job
from jaxslopes.engine.search.coordinates import Perturbations

TOL = 1e-7


class Columns(NamedTuple):
    dense: Float[Array, "d d"]
    spherical: list[Float[Array, "d levels q"]]
    fits: list[Float[Array, "p levels q"]]  # ZᵀV⁻¹X (XᵀV⁻¹X)⁻¹


def all_columns(equations: Equations) -> Columns:
    """In one solve, for when there is nothing to iterate."""
    return _collect(equations, solve(equations, _request(equations, jnp.eye(len(equations.dense.Fy)))))


def columns_job(equations: Equations) -> Job:
    d = len(equations.dense.Fy)

    def take(tallies: dict[str, Any], index: Array, request: Request, solved: Solved) -> Columns:
        return jax.tree.map(
            lambda table, row: table.at[index].set(row[0], mode="drop") if len(table) else table,
            tallies["columns"],
            _collect(equations, solved),
        )

    shapes, p = [levels.Zy.shape for levels in equations.problem.terms], len(equations.problem.ols)
    nothing = Columns(
        jnp.zeros((d, d)), *([jnp.zeros((rows, *shape)) for shape in shapes] for rows in (d, p))
    )
    return Job(
        nothing, lambda _, i: i < d, lambda _, i: _request(equations, jax.nn.one_hot(i, d)[:, None]), take
    )


def perturbed(
    columns: Columns, relative: list[Array], spread: Perturbations
) -> Float[Array, "perturbations p p"]:
    """How the covariance of β̂ follows each perturbation of the variances, all over σ²."""
    p = len(columns.fits[0])
    total = spread.sigma2[:, None, None] * columns.dense[None, :p, :p]
    for fits, matrix, moves in zip(columns.fits, relative, spread.covariances, strict=True):
        in_relative = moves - spread.sigma2[:, None, None] * matrix[None]
        total += jnp.einsum("rst,asbt->rab", in_relative, jnp.tensordot(fits, fits, axes=(1, 1)))
    return total


def _request(equations: Equations, units: Float[Array, "d columns"]) -> Request:
    request = blank(equations.problem, TOL, columns=units.shape[1])
    fixed, small = block.split(equations.problem, equations.dense, units)
    return request._replace(rhs=Vector(fixed, [small.get(k, zero) for k, zero in enumerate(request.offset)]))


def _collect(equations: Equations, solved: Solved) -> Columns:
    p = len(solved.solution.fixed)
    return Columns(
        block.join(equations.problem, equations.dense, *solved.solution).T,
        [table.transpose(2, 0, 1) for table in solved.solution.random],
        [table.transpose(2, 0, 1)[:p] for table in solved.fits],
    )
