"""The log determinant of the mixed-model equations, which is all that the likelihood needs beyond a solve.

The eliminated blocks and the preconditioner have exact determinants. What is left is the trace of the
logarithm of the preconditioned equations T. Most of a probe's noise is in the first-order part, `T - I`, which takes
one pass, and so has many probes. Lanczos quadrature reads the remainder off conjugate gradients, with few.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslopes.engine.backend import Array, apply, fori_loop, in_batches, linalg, times, while_loop, xp
from jaxslopes.engine.levels.conjugate_gradients import Solved, first_order, solve
from jaxslopes.engine.levels.equations import Equations, Request, blank, slack
from jaxslopes.engine.levels.small import gram, post_multiply
from jaxslopes.engine.rows.noise import bits, signs

# Probes go on until the log-likelihood's Monte Carlo error is this small, or they have visited so many rows.
GOAL, ROW_BUDGET = 0.4, 200_000_000
MAX_PROBES = 4000
# The first round of probes visits about this many rows, within these bounds.
FIRST_ROWS, FIRST_PROBES = 4_000_000, (4, 16)
# The passes in a probe of the first-order part, and in one of the remainder.
COSTS = 1, 6
# The quadrature is short of a probe's value by about the energy that is left, which is a solve's error squared.
ENERGY = 0.01


class Probes(NamedTuple):
    number: Int[Array, ""]
    total: Float[Array, ""]
    squares: Float[Array, ""]
    solved: Bool[Array, ""]

    @property
    def variance(self) -> Float[Array, ""]:
        return xp.maximum(self.squares - self.total**2 / self.number, 0) / (self.number - 1)

    def add(self, values: Float[Array, " probes"], solved: Bool[Array, ""]) -> "Probes":
        sums = self.total + values.sum(), self.squares + values @ values
        return Probes(self.number + len(values), *sums, self.solved & solved)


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
    first = int(np.clip(FIRST_ROWS // len(problem.rows.y), *FIRST_PROBES)) // 4 * 4
    outer = linalg.cholesky(whole)
    maps = {
        k: linalg.invert_lower(outer).T
        @ linalg.invert_lower(outer + linalg.cholesky(equations.precisions[k]))
        for k in equations.rest
    }

    def probe(stream: int, indices: Array) -> Request:
        """The right-hand sides are random signs, times a square root of the preconditioner."""
        empty = blank(problem, 0.1 / size**0.5, columns=len(indices))
        tables = list(empty.offset)
        for k in equations.rest:
            own, ZF = equations.blocks[k], equations.dense.ZF[k]
            z = signs(bits(bits(bits(key, stream), k), indices), ZF.shape[:2])
            along = equations.scale(maps[k] @ equations.scale(gram(ZF, times(own.half.mT, z))))
            v = times(own.whitener.mT, z - times(own.half, post_multiply(ZF, along)))
            tables[k] = v + apply(own.root, times(problem.terms[k].ZZ, apply(own.root, v)))
        return empty._replace(rhs=empty.rhs._replace(random=tables), energy=ENERGY * slack(problem))

    def linear(indices: Array, old: Probes) -> Probes:
        return old.add(first_order(equations, probe(0, indices).rhs.random), xp.array(True))

    def remainder(indices: Array, old: Probes) -> Probes:
        request = probe(1, indices)
        solved = solve(equations, request)
        return old.add(
            _quadrature(solved) - first_order(equations, request.rhs.random), solved.converged.all()
        )

    def unfinished(parts: list[Probes]) -> Array:
        room = xp.any(
            xp.array([each.number < count for each, count in zip(parts, wanted(parts), strict=True)])
        )
        rough = sum(each.variance / each.number for each in parts) > (2 * GOAL) ** 2
        return (parts[0].number == 0) | (parts[1].solved & rough & room)

    def wanted(parts: list[Probes]) -> list[Array]:
        """The counts that would reach the goal in the fewest passes."""
        scale = (
            sum(xp.sqrt(each.variance * cost) for each, cost in zip(parts, COSTS, strict=True))
            / (2 * GOAL) ** 2
        )
        counts = [
            xp.where(each.number > 0, scale * xp.sqrt(each.variance / cost), least)
            for each, cost, least in zip(parts, COSTS, (2 * first, first), strict=True)
        ]
        return [
            xp.minimum(4 * xp.ceil(count / 4), most * COSTS[1] // cost).astype(int)
            for count, cost in zip(counts, COSTS, strict=True)
        ]

    def more(parts: list[Probes]) -> list[Probes]:
        """At most triples a count, since a variance from few probes can be far too high."""
        return [
            in_batches(
                each.number,
                xp.minimum(count, xp.maximum(3 * each.number, 2 * first)),
                step,
                each,
                problem.rows,
            )
            for each, count, step in zip(parts, wanted(parts), (linear, remainder), strict=True)
        ]

    none = Probes(xp.zeros((), int), xp.zeros(()), xp.zeros(()), xp.array(True))
    parts = while_loop(unfinished, more, [none, none])
    estimate = known - len(equations.rest) * log_det(whole) + sum(each.total / each.number for each in parts)
    return estimate, xp.sqrt(sum(each.variance / each.number for each in parts)), parts[1].solved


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
