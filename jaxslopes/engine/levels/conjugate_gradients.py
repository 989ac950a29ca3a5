"""Solves the mixed-model equations by conjugate gradients, for several columns together.

The dense block and the largest term are eliminated exactly, by clubbing. Each remaining term is preconditioned by
its own clubbed block. So an iteration costs one sweep, and if no term remains there is nothing to iterate.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
from jaxtyping import Bool, Float, Int

from jaxslopes.engine.backend import (
    Array,
    any_nonzero,
    apply,
    choose,
    column_dots,
    linalg,
    map_levels,
    put,
    times,
    when,
    while_loop,
    xp,
    zeros,
)
from jaxslopes.engine.levels import dense as block
from jaxslopes.engine.levels.equations import Equations, Request, Vector
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import flat, gram, post_multiply

MAX_ITERATIONS = 3000

Clubs = dict[
    int, tuple[Array, Array]
]  # for each large term, a Cholesky factor and the unknowns that are free
Tables = dict[int, Float[Array, "levels q columns"]]


class Solved(NamedTuple):
    solution: Vector
    fits: list[Float[Array, "levels q columns"]]  # each Z_kᵀ(Xβ + Σ_l Z_l (u_l - offset_l))
    lengths: Float[Array, "iterations columns"]  # the step lengths, from the second row on; 0 once converged
    energies: Float[Array, "iterations columns"]  # the preconditioned residual's squared norm after each
    steps: Int[Array, ""]
    converged: Bool[Array, " columns"]


class _Given(NamedTuple):
    """A request, as the eliminated unknowns see it."""

    dense: Float[Array, "d columns"]  # the dense block's right-hand sides, with its own offsets
    dense_offset: Float[Array, "d columns"]
    whitened: Float[
        Array, "levels q columns"
    ]  # the largest term's right-hand sides, with all of those offsets
    random: list[Float[Array, "levels q columns"]]
    offset: list[Float[Array, "levels q columns"]]


class _Point(NamedTuple):
    """All is linear in the remaining terms' effects. The largest term, whose tables cost most, has only one."""

    rest: Tables  # spherical effects
    fits: Tables
    residual: Tables
    unknowns: Float[Array, "d columns"]
    from_rest: Float[Array, "d columns"]  # the dense block's sums of the remaining terms' fit
    others: Float[Array, "levels q columns"]  # the largest term's sums of that fit and the dense block's


class _Iterate(NamedTuple):
    point: _Point
    direction: Tables
    eliminated: Float[Array, " columns"]  # the squared norm of the other spherical effects, at the guess
    record: Solved  # without its first two fields


def solve(equations: Equations, request: Request) -> Solved:
    """Iterates on each column until its residual is under `tol` times its spherical effects.

    Their equations have no eigenvalue below 1, so that bounds the relative error, however weakly the levels
    are connected.
    """
    rest, columns, given = equations.rest, request.rhs.fixed.shape[1], _given(equations, request)
    clubs, nothing = _clubs(equations, request.held), jax.tree.map(lambda each: zeros(each.shape), given)
    lengths, energies = xp.zeros((2, MAX_ITERATIONS if rest else 1, columns))
    record = Solved(None, None, lengths, energies, xp.zeros((), int), xp.full(columns, not rest))  # type: ignore[arg-type]
    if not rest:
        return _complete(equations, given, _respond(equations, clubs, given, {}), record)

    def unfinished(now: _Iterate) -> Array:
        finite = xp.isfinite(now.record.energies[0]).all()
        return ~now.record.converged.all() & (now.record.steps < MAX_ITERATIONS) & finite

    def iterate(now: _Iterate) -> _Iterate:
        # The first iteration finds the guess's residual.
        old, direction = now.record, now.direction
        first, before = old.steps == 0, old.energies[old.steps - 1]
        move = _respond(equations, clubs, choose(first, given, nothing), direction)
        length = xp.where((before > 0) & ~old.converged, -before / _dot(direction, move.residual), 0)
        length = xp.where(first, 1, length)
        point = when(~first, lambda: jax.tree.map(partial(_add, length), now.point, move), move)
        eliminated = when(first, lambda: _eliminated_square(equations, given, point), now.eliminated)

        search = {k: _precondition(equations, clubs, k, point.residual[k]) for k in rest}
        energy, squares = _dot(point.residual, search), _dot(point.residual, point.residual)
        keep = xp.where(before > 0, energy / before, 0)
        converged = squares <= request.tol**2 * (eliminated + _dot(point.rest, point.rest))
        record = old._replace(
            lengths=put(old.lengths, old.steps, length),
            energies=put(old.energies, old.steps, energy),
            steps=old.steps + 1,
            converged=converged | (squares < request.residual) | (energy < request.energy),
        )
        return _Iterate(point, jax.tree.map(partial(_add, keep), search, direction), eliminated, record)

    empty = {k: nothing.random[k] for k in rest}
    origin = _Point(empty, empty, empty, nothing.dense, nothing.dense, nothing.whitened)
    start = _Iterate(origin, {k: request.guess[k] for k in rest}, xp.zeros(columns), record)
    end = while_loop(unfinished, iterate, start)
    return _complete(equations, given, end.point, end.record)


def first_order(
    equations: Equations, rhs: list[Float[Array, "levels q columns"]]
) -> Float[Array, " columns"]:
    """`zᵀ(T - I)z` in one pass, for the preconditioned equations T and a right-hand side that is z to them.

    Products between two terms that are both iterated on are left out.
    """
    terms, blocks, largest = equations.problem.terms, equations.blocks, equations.largest
    clubs = _clubs(equations, 0)
    steps = {k: _precondition(equations, clubs, k, rhs[k]) for k in equations.rest}
    effects = {k: apply(blocks[k].root, v) for k, v in steps.items()}
    overlap, from_rest = _pull(equations, effects, rhs[largest])
    whitened = times(blocks[largest].half, overlap)
    pull = from_rest - gram(equations.dense.ZF[largest], times(blocks[largest].half.mT, whitened))
    alone = _dot(effects, {k: times(terms[k].ZZ, u) for k, u in effects.items()})
    alone = alone + _dot(steps, {k: v - rhs[k] for k, v in steps.items()})
    pull = equations.scale(pull)
    return alone - xp.sum(pull * _dense_solve(clubs, largest, pull), axis=0) - _dot(whitened, whitened)


def _clubs(equations: Equations, held: Array | int) -> Clubs:
    free = xp.arange(len(equations.dense.Fy)) >= held
    return {
        k: (linalg.cholesky(xp.where(xp.outer(free, free), matrix, xp.eye(len(free)))), free[:, None])
        for k, matrix in equations.precisions.items()
    }


def _given(equations: Equations, request: Request) -> _Given:
    problem, dense, largest, (rhs, offset) = (
        equations.problem,
        equations.dense,
        equations.largest,
        request[:2],
    )
    own, dense_offset = equations.blocks[largest], block.join(problem, dense, 0 * rhs.fixed, offset)
    whitened = _unless_zero(partial(times, own.whitener), rhs.random[largest])
    pull = _unless_zero(partial(times, problem.terms[largest].ZZ), offset[largest])
    if len(dense_offset) > len(rhs.fixed):
        pull = pull + post_multiply(dense.ZF[largest], dense_offset)
    whitened = when(any_nonzero(pull), lambda: whitened + times(own.half, pull), whitened)
    dense_rhs = block.join(problem, dense, *rhs) + equations.scale(dense.FF @ dense_offset)
    return _Given(dense_rhs, dense_offset, whitened, rhs.random, offset)


def _respond(equations: Equations, clubs: Clubs, given: _Given, rest: Tables) -> _Point:
    """Given the remaining terms, solves for the eliminated ones: clubbing, the paper's (14) to (22)."""
    problem, ZF, largest = equations.problem, equations.dense.ZF, equations.largest
    net = {k: apply(equations.blocks[k].root, v) - given.offset[k] for k, v in rest.items()}
    overlap, from_rest = _pull(equations, net, given.whitened)
    pull = from_rest + gram(ZF[largest], _net(equations, given, overlap))
    unknowns = _dense_solve(clubs, largest, given.dense - equations.scale(pull))
    scaled, fits = equations.scale(unknowns), {}
    others = map_levels(lambda F, sums: sums + (flat(F) @ scaled).reshape(sums.shape), ZF[largest], overlap)
    if rest:
        net[largest] = _net(equations, given, others)
    for k in rest:
        overlap = _cross(problem, k, {other: table for other, table in net.items() if other != k}, net[k])
        fits[k] = (
            overlap + post_multiply(ZF[k], scaled - given.dense_offset) + times(problem.terms[k].ZZ, net[k])
        )
    residual = {k: given.random[k] - v - apply(equations.blocks[k].root, fits[k]) for k, v in rest.items()}
    return _Point(rest, fits, residual, unknowns, from_rest, others)


def _net(equations: Equations, given: _Given, others: Array) -> Float[Array, "levels q columns"]:
    """The largest term's effects less their offset."""

    def each(half: Array, whitened: Array, others: Array, offset: Array) -> Array:
        return times(half.mT, whitened - times(half, others)) - offset

    half, offset = equations.blocks[equations.largest].half, given.offset[equations.largest]
    return map_levels(each, half, given.whitened, others, offset)


def _spherical(equations: Equations, given: _Given, point: _Point) -> tuple[Array, Tables]:
    """β, and the spherical effects of the eliminated terms."""

    def each(whitener: Array, half: Array, whitened: Array, others: Array) -> Array:
        return times(whitener.mT, whitened - times(half, others))

    own = map_levels(each, *equations.blocks[equations.largest][1:], given.whitened, point.others)
    beta, small = block.split(equations.problem, equations.dense, point.unknowns)
    return beta, small | {equations.largest: own}


def _eliminated_square(equations: Equations, given: _Given, point: _Point) -> Float[Array, " columns"]:
    tables = _spherical(equations, given, point)[1]
    return _dot(tables, tables)


def _complete(equations: Equations, given: _Given, point: _Point, record: Solved) -> Solved:
    problem, dense, largest = equations.problem, equations.dense, equations.largest
    (beta, spherical), root = _spherical(equations, given, point), equations.blocks[largest].root

    def fit(ZZ: Array, own: Array, offset: Array, others: Array) -> Array:
        return others + times(ZZ, apply(root, own) - offset)

    own, offset = spherical[largest], given.offset[largest]
    fits = point.fits | {largest: map_levels(fit, problem.terms[largest].ZZ, own, offset, point.others)}
    if len(fits) < len(problem.terms):
        fits[largest] = fits[largest] - post_multiply(dense.ZF[largest], given.dense_offset)
        sums = dense.FF @ (equations.scale(point.unknowns) - given.dense_offset) + point.from_rest
        fits |= block.split(problem, dense, sums + gram(dense.ZF[largest], apply(root, own) - offset))[1]
    spherical, order = spherical | point.rest, range(len(problem.terms))
    return record._replace(
        solution=Vector(beta, [spherical[k] for k in order]), fits=[fits[k] for k in order]
    )


def _pull(equations: Equations, effects: Tables, like: Array) -> tuple[Array, Array]:
    """The sums of these terms' fit for the largest term, whose table is `like`, and for the dense block."""
    sums = (gram(equations.dense.ZF[k], table) for k, table in effects.items())
    overlap = _cross(equations.problem, equations.largest, effects, like)
    return overlap, sum(sums, xp.zeros((len(equations.dense.Fy), like.shape[2])))


def _cross(problem: Problem, k: int, effects: Tables, like: Array) -> Array:
    """A solve often starts from effects that are all zero, and those need no pass."""
    if not effects:
        return zeros(like.shape)
    return when(any_nonzero(*effects.values()), lambda: problem.cross(k, effects)[0], zeros(like.shape))


def _precondition(equations: Equations, clubs: Clubs, k: int, rhs: Array) -> Array:
    """Solves the equations of a model with the dense block and term k alone."""
    ZF, own = equations.dense.ZF[k], equations.blocks[k]
    whitened = times(own.whitener, rhs)
    unknowns = _dense_solve(clubs, k, -equations.scale(gram(ZF, times(own.half.mT, whitened))))
    return times(own.whitener.mT, whitened - times(own.half, post_multiply(ZF, equations.scale(unknowns))))


def _dense_solve(clubs: Clubs, k: int, rhs: Float[Array, "d columns"]) -> Float[Array, "d columns"]:
    factor, free = clubs[k]
    return linalg.cho_solve(factor, xp.where(free, rhs, 0))


def _unless_zero(linear: Any, table: Array) -> Array:
    return when(any_nonzero(table), lambda: linear(table), table)


def _dot(left: Any, right: Any) -> Float[Array, " columns"]:
    sums: list[Array] = jax.tree.leaves(jax.tree.map(column_dots, left, right))
    return sum(sums[1:], sums[0])


def _add(factors: Float[Array, " columns"], old: Array, step: Array) -> Array:
    factors = factors.reshape(*[1] * (old.ndim - 1), -1)
    return map_levels(lambda old, step: old + factors * step, old, step)
