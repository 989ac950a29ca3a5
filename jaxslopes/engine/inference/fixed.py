"""The covariance of the fixed effects."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxslopes.engine.blocks.problem import Problem
from jaxslopes.engine.blocks.system import System, solve, zeros

# Columns are solved together in batches of at most this many, which bounds memory.
BATCH = 8


def beta_covariance(problem: Problem, equations: System) -> tuple[Float[Array, "p p"], Bool[Array, ""]]:
    """`(XᵀV⁻¹X)⁻¹` over σ², and whether its solves converged.

    It is the paper's `(XᵀX̃)⁻¹`, found as β's block in the inverse of the mixed-model equations. That is
    a sum of positive terms, where `XᵀX̃` is a small difference of large ones.
    """
    p = len(problem.ols)
    if p == 0:
        return jnp.zeros((0, 0)), jnp.array(True)
    batches = -(-p // BATCH)
    width = -(-p // batches)

    def columns(units: Float[Array, "width p"]) -> tuple[Array, Array]:
        solved = solve(problem, equations, zeros(problem, width)._replace(fixed=units.T), 1e-8)
        return solved.solution.fixed.T, solved.converged

    rows, converged = lax.map(columns, jnp.eye(batches * width, p).reshape(batches, width, p))
    covariance = rows.reshape(-1, p)[:p]
    return (covariance + covariance.T) / 2, converged.all()
