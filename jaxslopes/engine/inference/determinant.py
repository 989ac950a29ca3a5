"""The log determinant of the mixed-model equations, which is all that the likelihood needs beyond a solve.

The eliminated blocks and the preconditioner have exact determinants. What is left is the trace of the
logarithm of the preconditioned equations, which Lanczos quadrature reads off conjugate gradients.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslopes.engine.backend import Array, apply, fori_loop, in_batches, linalg, times, while_loop, xp
from jaxslopes.engine.levels.equations import Equations, Solved, blank, solve
from jaxslopes.engine.levels.small import gram, post_multiply
from jaxslopes.engine.rows.noise import bits, signs

# Probes go on until the log-likelihood's Monte Carlo error is this small, or they have visited so many rows.
GOAL, ROW_BUDGET = 0.4, 200_000_000
MAX_PROBES = 4000


class Probes(NamedTuple):
    number: Int[Array, ""]
    total: Float[Array, ""]
    squares: Float[Array, ""]
    solved: Bool[Array, ""]

    @property
    def variance(self) -> Float[Array, ""]:
        return xp.maximum(self.squares - self.total**2 / self.number, 0) / (self.number - 1)


def log_det(matrix: Float[Array, "d d"]) -> Float[Array, ""]:
    return 2 * xp.log(xp.diagonal(linalg.cholesky(matrix))).sum()


def estimate_log_det(
    equations: Equations, key: Array
) -> tuple[Float[Array, ""], Float[Array, ""], Bool[Array, ""]]:
    """The estimate, its Monte Carlo error, and whether all solves converged."""
    problem, whole = equations.problem, equations.precision(equations.dense.FF)
    known = xp.array(
        [equations.blocks[k].log_det + log_det(m) for k, m in equations.precisions.items()]
    ).sum()
    if not equations.rest:
        return known, xp.zeros(()), xp.array(True)
    most, size = min(max(ROW_BUDGET // len(problem.rows.y), 8), MAX_PROBES), sum(problem.rows.sizes)
    outer = linalg.cholesky(whole)
    maps = {
        k: linalg.invert_lower(outer).T
        @ linalg.invert_lower(outer + linalg.cholesky(equations.precisions[k]))
        for k in equations.rest
    }

    def step(indices: Array, old: Probes) -> Probes:
        """The right-hand sides are random signs, times a square root of the preconditioner."""
        empty = blank(problem, 0.1 / size**0.5, columns=len(indices))
        tables = list(empty.offset)
        for k in equations.rest:
            own, ZF = equations.blocks[k], equations.dense.ZF[k]
            z = signs(bits(bits(key, k), indices), ZF.shape[:2])
            along = equations.scale(maps[k] @ equations.scale(gram(ZF, times(own.half.mT, z))))
            v = times(own.whitener.mT, z - times(own.half, post_multiply(ZF, along)))
            tables[k] = v + apply(own.root, times(problem.terms[k].ZZ, apply(own.root, v)))
        solved = solve(equations, empty._replace(rhs=empty.rhs._replace(random=tables)))
        values = _quadrature(solved)
        sums = old.total + values.sum(), old.squares + values @ values
        return Probes(old.number + len(indices), *sums, old.solved & solved.converged.all())

    def unfinished(now: Probes) -> Array:
        return (now.number == 0) | (
            now.solved & (now.number < most) & (now.variance > now.number * (2 * GOAL) ** 2)
        )

    def more(now: Probes) -> Probes:
        """Goes most of the way to the number that seems needed."""
        wanted = xp.where(
            now.number > 0, xp.maximum(0.8 * now.variance / (2 * GOAL) ** 2, now.number + 4), 24
        )
        return in_batches(now.number, xp.minimum(wanted, most).astype(int), step, now, problem.rows)

    probes = while_loop(
        unfinished, more, Probes(xp.zeros((), int), xp.zeros(()), xp.zeros(()), xp.array(True))
    )
    estimate = known - len(equations.rest) * log_det(whole) + probes.total / probes.number
    return estimate, xp.sqrt(probes.variance / probes.number), probes.solved


def _quadrature(solved: Solved) -> Float[Array, " columns"]:
    """`zᵀ log(A) z`, from `log x = ∫ 1/(1 + t) - 1/(x + t) dt` on the iterations' tridiagonal matrix T.

    Each `e₁ᵀ(T + t)⁻¹e₁` is a short recurrence, so T is never formed, however many iterations there were.
    """
    lengths, energies = solved.lengths[:, None], solved.energies[:, None]
    shifts = xp.exp(xp.arange(-45.0, 30.0))[:, None] + 0 * lengths[0]

    def row(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, weight, extra = state
        pivot, keep = 1 / lengths[j] + extra, energies[j] / energies[j - 1]
        damped = lengths[j] * pivot
        total = xp.where(lengths[j] != 0, total + weight / pivot, total)
        return total, weight * keep / damped**2, shifts + keep * extra / damped

    resolvent = fori_loop(1, solved.steps, row, (0 * shifts, xp.ones_like(shifts), shifts))[0]
    integral = xp.sum(shifts * (1 / (1 + shifts) - resolvent), axis=0)
    return xp.where(solved.lengths[1] != 0, solved.energies[0] * integral, 0)
