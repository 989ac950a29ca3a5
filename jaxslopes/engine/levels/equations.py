"""The mixed-model equations at given covariances, solved by conjugate gradients.

The unknowns are β and each term's spherical effects v, with `u = Lv`. The dense block and the largest term
are eliminated exactly, by clubbing. Each remaining term is preconditioned by its own clubbed block. So an
iteration costs one sweep, and if no term remains there is nothing to iterate.
"""

from typing import Any, NamedTuple

import jax
from jaxtyping import Bool, Float, Int

from jaxslopes.engine.backend import (
    Array,
    apply,
    choose,
    column_dots,
    linalg,
    put,
    times,
    when,
    while_loop,
    xp,
)
from jaxslopes.engine.levels import dense as block
from jaxslopes.engine.levels.dense import Dense
from jaxslopes.engine.levels.posterior import Posterior, posterior
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import gram, gram_through, post_multiply

MAX_ITERATIONS = 3000
COSTLY_ROWS = 100_000


class Equations(NamedTuple):
    problem: Problem
    dense: Dense
    blocks: list[Posterior]
    precisions: dict[int, Float[Array, "d d"]]  # of the dense block, with one other term integrated out

    @property
    def rest(self) -> list[int]:
        """The terms that conjugate gradients iterate on."""
        return [k for k in self.problem.rows.by_size[1:] if k in self.dense.ZF]

    def scale(self, vectors: Float[Array, "d columns"]) -> Float[Array, "d columns"]:
        """From the dense block's spherical effects to its effects, or from its sums to their equations."""
        return block.scale(self.problem, self.dense, [each.root for each in self.blocks], vectors)

    def precision(self, products: Float[Array, "d d"]) -> Float[Array, "d d"]:
        return self.scale(self.scale(products).T) + xp.diag(self.penalised.astype(float))

    @property
    def penalised(self) -> Bool[Array, " d"]:
        return xp.arange(len(self.dense.Fy)) >= len(self.problem.ols)


class Vector(NamedTuple):
    fixed: Float[Array, "p columns"]
    random: list[Float[Array, "levels q columns"]]


class Request(NamedTuple):
    """For a response w, `rhs` is `Xᵀw` and each `LᵀZᵀw`. A response `Zc` may be given as `offset = c`."""

    rhs: Vector
    offset: list[Float[Array, "levels q columns"]]
    guess: list[Float[Array, "levels q columns"]]  # of the spherical effects
    held: Int[Array, ""]  # this many of the dense block's first unknowns are held at zero
    tol: Float[Array, ""]
    # A column also stops once the squared norm of its residual, or its energy, is under one of these.
    residual: float = 0.0
    energy: float = 0.0


class Solved(NamedTuple):
    solution: Vector
    fits: list[Float[Array, "levels q columns"]]  # each Z_kᵀ(Xβ + Σ_l Z_l (u_l - offset_l))
    lengths: Float[Array, "iterations columns"]  # the step lengths, from the second row on; 0 once converged
    energies: Float[Array, "iterations columns"]  # the preconditioned residual's squared norm after each
    steps: Int[Array, ""]
    converged: Bool[Array, " columns"]


class _Given(NamedTuple):
    """A request, as the eliminated unknowns see it."""

    dense: Float[Array, "d columns"]  # the right-hand sides, with the offsets of the eliminated terms
    random: list[Float[Array, "levels q columns"]]
    dense_offset: Float[Array, "d columns"]
    offset: list[Float[Array, "levels q columns"]]


def mixed_model_equations(problem: Problem, dense: Dense, relative: list[Float[Array, "q q"]]) -> Equations:
    blocks = [posterior(*each) for each in zip(problem.terms, relative, problem.patterns, strict=True)]
    equations = Equations(problem, dense, blocks, {})
    left = {k: dense.FF - gram_through(blocks[k].half, ZF) for k, ZF in dense.ZF.items()}
    return equations._replace(precisions={k: equations.precision(products) for k, products in left.items()})


def blank(problem: Problem, tol: Array | float, held: Array | int = 0, columns: int = 1) -> Request:
    """A request whose every part is zero."""
    tables = [xp.zeros((*levels.Zy.shape, columns)) for levels in problem.terms]
    rhs = Vector(xp.zeros((len(problem.ols), columns)), tables)
    return Request(rhs, tables, tables, xp.asarray(held, int), xp.asarray(tol, float))


def slack(problem: Problem) -> float:
    """The share of an allowed error that a solve may use. Where passes cost little, it keeps on for far less."""
    return min(len(problem.rows.y) / COSTLY_ROWS, 1) ** 3


def solve(equations: Equations, request: Request) -> Solved:
    """Iterates on each column until its residual is under `tol` times its spherical effects.

    Their equations have no eigenvalue below 1, so that bounds the relative error, however weakly the levels
    are connected.
    """
    rest, columns, given = equations.rest, request.rhs.fixed.shape[1], _given(equations, request)
    clubs = _clubs(equations, request.held)
    lengths, energies = xp.zeros((2, MAX_ITERATIONS if rest else 1, columns))
    if not rest:
        solution, fits, _ = _respond(equations, clubs, given, {})
        return Solved(solution, fits, lengths, energies, xp.ones((), int), xp.ones(columns, bool))

    def unfinished(state: tuple[Solved, dict[int, Array], dict[int, Array]]) -> Array:
        solved = state[0]
        return (
            ~solved.converged.all() & (solved.steps < MAX_ITERATIONS) & xp.isfinite(solved.energies[0]).all()
        )

    def iterate(state: tuple[Solved, dict[int, Array], dict[int, Array]]) -> tuple[Solved, dict, dict]:
        # The first iteration finds the guess's residual.
        solved, residual, direction = state
        first, before = solved.steps == 0, solved.energies[solved.steps - 1]
        move, fits, change = _respond(equations, clubs, choose(first, given, nothing), direction)
        length = xp.where(
            first, 1, xp.where((before > 0) & ~solved.converged, -before / _dot(direction, change), 0)
        )
        solution, fits, residual = jax.tree.map(
            lambda old, step: old + _by_column(length, step), (*solved[:2], residual), (move, fits, change)
        )
        search = {k: _club_solve(equations, clubs, k, 0, residual[k])[1] for k in rest}
        energy = _dot(residual, search)
        keep = xp.where(before > 0, energy / before, 0)
        direction = {k: search[k] + _by_column(keep, direction[k]) for k in rest}
        squares = _dot(residual, residual)
        converged = squares <= request.tol**2 * _dot(solution.random, solution.random)
        converged = converged | (squares < request.residual) | (energy < request.energy)
        records = put(solved.lengths, solved.steps, length), put(solved.energies, solved.steps, energy)
        return Solved(solution, fits, *records, solved.steps + 1, converged), residual, direction

    nothing, zero = jax.tree.map(xp.zeros_like, given), blank(equations.problem, 0, columns=columns).rhs
    start = Solved(zero, zero.random, lengths, energies, xp.zeros((), int), xp.zeros(columns, bool))
    state = start, {k: zero.random[k] for k in rest}, {k: request.guess[k] for k in rest}
    return while_loop(unfinished, iterate, state)[0]


def first_order(
    equations: Equations, rhs: list[Float[Array, "levels q columns"]]
) -> Float[Array, " columns"]:
    """`zᵀ(T - I)z` in one pass, for the preconditioned equations T and a right-hand side that is z to them.

    Products between two terms that are both iterated on are left out.
    """
    terms, blocks, largest = equations.problem.terms, equations.blocks, equations.problem.rows.by_size[0]
    clubs = _clubs(equations, 0)
    steps = {k: _club_solve(equations, clubs, k, 0, rhs[k])[1] for k in equations.rest}
    effects = {k: apply(blocks[k].root, v) for k, v in steps.items()}
    overlap, from_rest = _pull(equations, effects, rhs[largest])
    pulls = equations.scale(from_rest), apply(blocks[largest].root, overlap)
    unknowns, own = _club_solve(equations, clubs, largest, *pulls)
    alone = _dot(effects, {k: times(terms[k].ZZ, u) for k, u in effects.items()})
    alone = alone + _dot(steps, {k: v - rhs[k] for k, v in steps.items()})
    return alone - xp.sum(pulls[0] * unknowns, axis=0) - column_dots(pulls[1], own)


def _clubs(equations: Equations, held: Array | int) -> dict[int, tuple[Array, Array]]:
    free = xp.arange(len(equations.dense.Fy)) >= held
    return {
        k: (linalg.cholesky(xp.where(xp.outer(free, free), matrix, xp.eye(len(free)))), free[:, None])
        for k, matrix in equations.precisions.items()
    }


def _pull(equations: Equations, effects: dict[int, Array], like: Array) -> tuple[Array, Array]:
    """The sums of these terms' fit for the largest term, whose table is `like`, and for the dense block."""
    problem, dense = equations.problem, equations.dense
    sums = (gram(dense.ZF[k], table) for k, table in effects.items())
    overlap = _cross(problem, problem.rows.by_size[0], effects, like)
    return overlap, sum(sums, xp.zeros((len(dense.Fy), like.shape[2])))


def _given(equations: Equations, request: Request) -> _Given:
    problem, dense, (rhs, offset) = equations.problem, equations.dense, request[:2]
    largest, random = problem.rows.by_size[0], list(rhs.random)
    dense_offset = block.join(problem, dense, xp.zeros_like(rhs.fixed), offset)
    pull_dense = gram(dense.ZF[largest], offset[largest]) + dense.FF @ dense_offset
    pull_own = times(problem.terms[largest].ZZ, offset[largest])
    if len(dense_offset) > len(rhs.fixed):
        pull_own = pull_own + post_multiply(dense.ZF[largest], dense_offset)
    random[largest] = random[largest] + apply(equations.blocks[largest].root, pull_own)
    return _Given(
        block.join(problem, dense, *rhs) + equations.scale(pull_dense), random, dense_offset, offset
    )


def _respond(
    equations: Equations, clubs: dict[int, tuple[Array, Array]], given: _Given, rest: dict[int, Array]
) -> tuple[Vector, list[Array], dict[int, Array]]:
    """Given the remaining terms, solves for the eliminated ones. Returns all, their fits, and the residuals."""
    problem, dense = equations.problem, equations.dense
    terms, largest, roots = problem.terms, problem.rows.by_size[0], [each.root for each in equations.blocks]
    net = {k: apply(roots[k], v) - given.offset[k] for k, v in rest.items()}
    overlap, from_rest = _pull(equations, net, given.offset[largest])
    overlaps, own_rhs = {largest: overlap}, given.random[largest] - apply(roots[largest], overlap)
    unknowns, own = _club_solve(equations, clubs, largest, given.dense - equations.scale(from_rest), own_rhs)
    net[largest] = apply(roots[largest], own) - given.offset[largest]
    net_dense = equations.scale(unknowns) - given.dense_offset
    for k in rest:
        overlaps[k] = _cross(problem, k, {other: table for other, table in net.items() if other != k}, net[k])
    fits = {
        k: overlaps[k] + post_multiply(ZF, net_dense) + times(terms[k].ZZ, net[k])
        for k, ZF in dense.ZF.items()
    }
    if len(fits) < len(terms):
        fits |= block.split(
            problem, dense, dense.FF @ net_dense + from_rest + gram(dense.ZF[largest], net[largest])
        )[1]
    beta, spherical = block.split(problem, dense, unknowns)
    spherical |= {largest: own, **rest}
    residual = {k: given.random[k] - v - apply(roots[k], fits[k]) for k, v in rest.items()}
    order = range(len(terms))
    return Vector(beta, [spherical[k] for k in order]), [fits[k] for k in order], residual


def _cross(problem: Problem, k: int, effects: dict[int, Array], like: Array) -> Array:
    """A solve often starts from effects that are all zero, and those need no pass."""
    if not effects:
        return xp.zeros_like(like)
    needed = xp.any(xp.array([table.any() for table in effects.values()]))
    return when(needed, lambda: problem.cross(k, effects)[0], xp.zeros_like(like))


def _club_solve(
    equations: Equations, clubs: dict[int, tuple[Array, Array]], k: int, dense_rhs: Array | int, rhs: Array
) -> tuple[Array, Array]:
    """Solves the equations of a model with the dense block and term k alone: clubbing, the paper's (14) to (22)."""
    ZF, own, (factor, free) = equations.dense.ZF[k], equations.blocks[k], clubs[k]
    whitened = times(own.whitener, rhs)
    dense_rhs = dense_rhs - equations.scale(gram(ZF, times(own.half.mT, whitened)))
    unknowns = linalg.cho_solve(factor, xp.where(free, dense_rhs, 0))
    shift = times(own.half, post_multiply(ZF, equations.scale(unknowns)))
    return unknowns, times(own.whitener.mT, whitened - shift)


def _dot(left: Any, right: Any) -> Float[Array, " columns"]:
    sums: list[Array] = jax.tree.leaves(jax.tree.map(column_dots, left, right))
    return sum(sums[1:], sums[0])


def _by_column(factors: Float[Array, " columns"], array: Float[Array, "*axes columns"]) -> Array:
    return factors.reshape(*[1] * (array.ndim - 1), -1) * array
