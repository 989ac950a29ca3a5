"""The log determinant of the mixed-model equations, which is all that the likelihood needs beyond a solve.

The eliminated blocks and the preconditioner have exact determinants. What is left is the trace of the
logarithm of the preconditioned equations, which Lanczos quadrature reads off conjugate gradients.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxslopes.engine.backend import linalg
from jaxslopes.engine.levels.equations import Equations, Request, Solved, blank
from jaxslopes.engine.levels.jobs import Job
from jaxslopes.engine.levels.small import apply, gram, times

# Probes go on until the log-likelihood's Monte Carlo error is this small, or they have visited so many rows.
GOAL, ROW_BUDGET = 0.4, 200_000_000
MAX_PROBES = 4000


class Remainder(NamedTuple):
    """A running mean of probes."""

    probes: Float[Array, ""]
    mean: Float[Array, ""]
    scatter: Float[Array, ""]

    @property
    def error(self) -> Float[Array, ""]:
        return jnp.sqrt(self.scatter / jnp.maximum(self.probes * (self.probes - 1), 1))


def no_remainder() -> Remainder:
    return Remainder(jnp.zeros(()), jnp.zeros(()), jnp.zeros(()))


def known_part(equations: Equations) -> Float[Array, ""]:
    total = sum(equations.blocks[k].log_det + log_det(matrix) for k, matrix in equations.precisions.items())
    if equations.rest:
        total -= len(equations.rest) * log_det(equations.precision(equations.dense.FF))
    return jnp.asarray(total)


def log_det(matrix: Float[Array, "d d"]) -> Float[Array, ""]:
    return 2 * jnp.log(jnp.diagonal(linalg.cholesky(matrix))).sum()


def remainder_job(equations: Equations, key: Array) -> Job:
    problem = equations.problem
    most = min(max(ROW_BUDGET // len(problem.rows.y), 8), MAX_PROBES)
    outer = linalg.cholesky(equations.precision(equations.dense.FF))
    maps = {
        k: linalg.invert_lower(outer).T
        @ linalg.invert_lower(outer + linalg.cholesky(equations.precisions[k]))
        for k in equations.rest
    }
    empty = blank(problem, 0.1 / sum(levels.Zy.size for levels in problem.terms) ** 0.5)

    def ask(tallies: dict[str, Any], index: Array) -> Request:
        """Random signs, times a square root of the preconditioner."""
        tables = list(empty.offset)
        for k in equations.rest:
            own, ZF = equations.blocks[k], equations.dense.ZF[k]
            signs = jax.random.rademacher(
                jax.random.fold_in(key, index * len(tables) + k), tables[k].shape, float
            )
            along = equations.scale(maps[k] @ equations.scale(gram(ZF, times(own.half.mT, signs))))
            v = times(own.whitener.mT, signs - times(own.half, ZF @ along))
            tables[k] = v + apply(own.root, times(problem.terms[k].ZZ, apply(own.root, v)))
        return empty._replace(rhs=empty.rhs._replace(random=tables))

    def take(tallies: dict[str, Any], index: Array, request: Request, solved: Solved) -> Remainder:
        old, value = tallies["remainder"], _quadrature(solved)
        mean = old.mean + (value - old.mean) / (old.probes + 1)
        return Remainder(old.probes + 1, mean, old.scatter + (value - old.mean) * (value - mean))

    def pending(tallies: dict[str, Any], index: Array) -> Array:
        return (index < most) & ((index < 24) | (tallies["remainder"].error > 2 * GOAL))

    return Job(no_remainder(), pending, ask, take)


def _quadrature(solved: Solved) -> Float[Array, ""]:
    """`zᵀ log(A) z`, from `log x = ∫ 1/(1 + t) - 1/(x + t) dt` on the iterations' tridiagonal matrix T.

    Each `e₁ᵀ(T + t)⁻¹e₁` is a short recurrence, so T is never formed, however many iterations there were.
    """
    lengths, energies, shifts = solved.lengths[:, 0], solved.energies[:, 0], jnp.exp(jnp.arange(-45.0, 30.0))

    def row(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, weight, extra = state
        pivot, keep = 1 / lengths[j] + extra, energies[j] / energies[j - 1]
        damped = lengths[j] * pivot
        return total + weight / pivot, weight * keep / damped**2, shifts + keep * extra / damped

    resolvent = lax.fori_loop(1, solved.steps, row, (0 * shifts, jnp.ones_like(shifts), shifts))[0]
    return jnp.where(solved.steps > 1, energies[0] * jnp.sum(shifts * (1 / (1 + shifts) - resolvent)), 0)
