"""Solves the mixed-model equations by conjugate gradients, for several columns together.

The dense block and the largest term are eliminated exactly, by clubbing. Each remaining term is preconditioned by
its own clubbed block. So an iteration costs one sweep, and if no term remains there is nothing to iterate.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import (
    Array,
    any_nonzero,
    apply,
    choose,
    linalg,
    map_levels,
    times,
    when,
    xp,
    zeros,
)
from jaxslopes.engine.inputs.term import is_lagged
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import flat, gram, post_multiply
from jaxslopes.engine.solvers import krylov
from jaxslopes.engine.solvers.iterative import dense as block
from jaxslopes.engine.solvers.iterative.system import Request, System, Vector
from jaxslopes.engine.solvers.krylov import dot

# For each large term, the Cholesky factor of the dense block's precision, and which of its unknowns are free.
Clubs = dict[int, tuple[Array, Array]]
Tables = dict[int, Float[Array, "levels q columns"]]


class Solved(NamedTuple):
    solution: Vector
    fits: list[Float[Array, "levels q columns"]]  # each Z_kᵀ(Xβ + Σ_l Z_l (u_l - offset_l))
    record: krylov.Record

    @property
    def converged(self) -> Bool[Array, " columns"]:
        return self.record.converged


class _Given(NamedTuple):
    """A request, as the eliminated unknowns see it."""

    dense: Float[Array, "d columns"]  # the dense block's right-hand sides, with its own offsets
    dense_offset: Float[Array, "d columns"]
    whitened: Float[Array, "levels q columns"]  # the largest term's, with all of those offsets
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


def solve(system: System, request: Request) -> Solved:
    """Iterates on each column until its residual is under `tol` times its spherical effects.

    Their equations have no eigenvalue below 1, so that bounds the relative error, however weakly the levels
    are connected.
    """
    rest = system.rest
    n_random = system.problem.rows.n_random
    columns = request.rhs.fixed.shape[1]
    given = _given(system, request)
    nothing = jax.tree.map(lambda each: zeros(each.shape), given)
    clubs = _clubs(system, request.held)
    if not rest:
        return _complete(system, given, _respond(system, clubs, given, {}), krylov.no_iterations(columns))

    def converged(point: _Point, energy: Array, eliminated: Array) -> Array:
        # A flat term's spherical effects have no natural size, so its residual is measured in standard errors.
        flat = {k: times(system.blocks[k].whitener, point.residual[k]) for k in rest if k >= n_random}
        squares = dot(point.residual | flat, point.residual | flat)
        relative = squares <= request.tol**2 * (eliminated + dot(point.rest, point.rest))
        return relative | (squares < request.residual) | (energy < request.energy)

    operators = krylov.Operators(
        respond=lambda unknowns, first: _respond(system, clubs, choose(first, given, nothing), unknowns),
        precondition=lambda residual: {k: _precondition(system, clubs, k, residual[k]) for k in rest},
        scale=partial(_eliminated_square, system, given),
        converged=converged,
        checked=bool(system.problem.signed),
    )
    empty = {k: nothing.random[k] for k in rest}
    origin = _Point(empty, empty, empty, nothing.dense, nothing.dense, nothing.whitened)
    return _complete(
        system, given, *krylov.conjugate_gradients(operators, {k: request.guess[k] for k in rest}, origin)
    )


def first_order(system: System, rhs: list[Float[Array, "levels q columns"]]) -> Float[Array, " columns"]:
    """`zᵀ(T - I)z` in one pass, for the preconditioned equations T and a right-hand side that is z to them."""
    problem, blocks, largest = system.problem, system.blocks, system.largest
    clubs = _clubs(system, 0)
    steps = {k: _precondition(system, clubs, k, rhs[k]) for k in system.rest}
    effects = {k: apply(blocks[k].root, v) for k, v in steps.items()}
    # The squared fit must have the products between terms, since β takes out much of it, and those with it.
    by_level = _block_diagonal(problem, effects)
    overlap, squares = problem.cross(largest, effects, squared=not by_level)
    if by_level:
        squares = dot(effects, {k: times(problem.terms[k].ZZ, u) for k, u in effects.items()})
    squares = squares + dot(steps, {k: v - rhs[k] for k, v in steps.items()})

    whitened = times(blocks[largest].half, overlap)
    pull = _dense_sums(system, effects, overlap) - gram(
        system.dense.ZF[largest], times(blocks[largest].half.mT, whitened)
    )
    pull = system.scale(pull)
    return squares - xp.sum(pull * _dense_solve(clubs, largest, pull), axis=0) - dot(whitened, whitened)


def _clubs(system: System, held: Array | int) -> Clubs:
    """Factorises the dense block beside each large term, with its first `held` unknowns at zero."""
    free = xp.arange(len(system.dense.FF)) >= held
    return {
        k: (linalg.cholesky(xp.where(xp.outer(free, free), matrix, xp.eye(len(free)))), free[:, None])
        for k, matrix in system.precisions.items()
    }


def _given(system: System, request: Request) -> _Given:
    """Folds the eliminated terms' offsets into their right-hand sides."""
    problem, dense, largest = system.problem, system.dense, system.largest
    rhs, offset = request.rhs, request.offset
    own = system.blocks[largest]
    dense_offset = block.join(problem, dense, 0 * rhs.fixed, offset)
    whitened = _unless_zero(partial(times, own.whitener), rhs.random[largest])
    pull = _unless_zero(partial(times, problem.terms[largest].ZZ), offset[largest])
    if len(dense_offset) > len(rhs.fixed):
        pull = pull + post_multiply(dense.ZF[largest], dense_offset)
    whitened = when(any_nonzero(pull), lambda: whitened + times(own.half, pull), whitened)
    dense_rhs = block.join(problem, dense, *rhs) + system.scale(dense.FF @ dense_offset)
    return _Given(dense_rhs, dense_offset, whitened, rhs.random, offset)


def _respond(system: System, clubs: Clubs, given: _Given, rest: Tables) -> _Point:
    """Given the remaining terms, solves for the eliminated ones: clubbing, the paper's (14) to (22)."""
    problem, ZF, largest = system.problem, system.dense.ZF, system.largest
    net = {k: apply(system.blocks[k].root, v) - given.offset[k] for k, v in rest.items()}
    overlap = _cross(problem, largest, net, given.whitened)
    from_rest = _dense_sums(system, net, overlap)
    moves = any_nonzero(overlap, given.whitened, given.offset[largest])
    pull = when(moves, lambda: from_rest + gram(ZF[largest], _net(system, given, overlap)), from_rest)
    unknowns = _dense_solve(clubs, largest, given.dense - system.scale(pull))
    scaled = system.scale(unknowns)
    others = map_levels(lambda F, sums: sums + (flat(F) @ scaled).reshape(sums.shape), ZF[largest], overlap)
    sums = _rest_sums(problem, net, {largest: _net(system, given, others)}) if rest else {}
    fits = {k: each + post_multiply(ZF[k], scaled - given.dense_offset) for k, each in sums.items()}
    residual = {k: given.random[k] - v - apply(system.blocks[k].root, fits[k]) for k, v in rest.items()}
    return _Point(rest, fits, residual, unknowns, from_rest, others)


def _block_diagonal(problem: Problem, rest: Tables) -> bool:
    """Whether the `ZᵀZ` of these terms together is known from the sums by level."""
    return len(rest) == 1 and not any(is_lagged(problem.rows.terms[k]) for k in rest)


def _rest_sums(problem: Problem, rest: Tables, largest: Tables) -> Tables:
    """The remaining terms' sums of their own fit and the largest term's, in one pass."""
    if _block_diagonal(problem, rest):
        [(k, own)] = rest.items()
        return {k: _cross(problem, k, largest, own) + times(problem.terms[k].ZZ, own)}
    effects = rest | largest
    nothing = {k: zeros(table.shape) for k, table in rest.items()}
    return when(any_nonzero(*effects.values()), lambda: problem.cross_each(tuple(rest), effects)[0], nothing)


def _net(system: System, given: _Given, others: Array) -> Float[Array, "levels q columns"]:
    """The largest term's effects less their offset."""

    def each(half: Array, whitened: Array, others: Array, offset: Array) -> Array:
        return times(half.mT, whitened - times(half, others)) - offset

    half = system.blocks[system.largest].half
    return map_levels(each, half, given.whitened, others, given.offset[system.largest])


def _spherical(system: System, given: _Given, point: _Point) -> tuple[Array, Tables]:
    """β, and the spherical effects of the eliminated terms."""

    def each(whitener: Array, half: Array, whitened: Array, others: Array) -> Array:
        return times(whitener.mT, whitened - times(half, others))

    own = map_levels(each, *system.blocks[system.largest][1:], given.whitened, point.others)
    beta, small = block.split(system.problem, system.dense, point.unknowns)
    return beta, small | {system.largest: own}


def _eliminated_square(system: System, given: _Given, point: _Point) -> Float[Array, " columns"]:
    tables = _spherical(system, given, point)[1]
    return dot(tables, tables)


def _complete(system: System, given: _Given, point: _Point, record: krylov.Record) -> Solved:
    """Adds the eliminated unknowns and their fits to the last iterate."""
    problem, dense, largest = system.problem, system.dense, system.largest
    beta, spherical = _spherical(system, given, point)
    root = system.blocks[largest].root

    def fit(ZZ: Array, own: Array, offset: Array, others: Array) -> Array:
        return others + times(ZZ, apply(root, own) - offset)

    own = spherical[largest]
    offset = given.offset[largest]
    fits = point.fits | {largest: map_levels(fit, problem.terms[largest].ZZ, own, offset, point.others)}
    if len(fits) < len(problem.terms):
        fits[largest] = fits[largest] - post_multiply(dense.ZF[largest], given.dense_offset)
        sums = dense.FF @ (system.scale(point.unknowns) - given.dense_offset) + point.from_rest
        fits |= block.split(problem, dense, sums + gram(dense.ZF[largest], apply(root, own) - offset))[1]
    spherical = spherical | point.rest
    order = range(len(problem.terms))
    return Solved(Vector(beta, [spherical[k] for k in order]), [fits[k] for k in order], record)


def _dense_sums(system: System, effects: Tables, like: Array) -> Float[Array, "d columns"]:
    """The dense block's sums of these terms' fit, which has as many columns as `like`."""
    sums = (gram(system.dense.ZF[k], table) for k, table in effects.items())
    return sum(sums, xp.zeros((len(system.dense.FF), like.shape[2])))


def _cross(problem: Problem, k: int, effects: Tables, like: Array) -> Array:
    """Term k's sums of these terms' fit. A solve often starts from effects that are all zero, which need no pass."""
    if not effects:
        return zeros(like.shape)
    return when(any_nonzero(*effects.values()), lambda: problem.cross(k, effects)[0], zeros(like.shape))


def _precondition(system: System, clubs: Clubs, k: int, rhs: Array) -> Array:
    """Solves the equations of a model with the dense block and term k alone."""
    ZF, own = system.dense.beside(k).ZF, system.blocks[k]
    whitened = times(own.whitener, rhs)
    unknowns = _dense_solve(clubs, k, -system.scale(gram(ZF, times(own.half.mT, whitened))))
    return times(own.whitener.mT, whitened - times(own.half, post_multiply(ZF, system.scale(unknowns))))


def _dense_solve(clubs: Clubs, k: int, rhs: Float[Array, "d columns"]) -> Float[Array, "d columns"]:
    factor, free = clubs[k]
    return linalg.cho_solve(factor, xp.where(free, rhs, 0))


def _unless_zero(linear: Any, table: Array) -> Array:
    return when(any_nonzero(table), lambda: linear(table), table)
