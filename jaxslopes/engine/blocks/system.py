"""The mixed-model equations, solved for several right-hand sides by conjugate gradients.

The unknowns are β and each term's spherical effects v, with `u = Lv`. β and the largest term are
eliminated exactly, by clubbing. The other terms are preconditioned by their own clubbed blocks. So an
iteration costs one sweep, and nothing is factorised across levels.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Bool, Float, Int

from jaxslopes.engine.blocks.posterior import Posterior, club, posterior, times
from jaxslopes.engine.blocks.problem import Problem, apply
from jaxslopes.engine.blocks.small import gram

MAX_ITERATIONS = 2000


class System(NamedTuple):
    """The equations at given covariances."""

    blocks: list[Posterior]
    clubs: list[Float[Array, "p p"]]


class Vector(NamedTuple):
    """Right-hand sides, or solutions."""

    fixed: Float[Array, "p draws"]
    random: list[Float[Array, "levels q draws"]]


class Solved(NamedTuple):
    solution: Vector
    fits: list[Float[Array, "levels q draws"]]  # each Z_kᵀ(Xβ + Σ_l Z_l u_l)
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


class _Iterate(NamedTuple):
    solution: Vector
    fits: list[Array]
    residual: dict[int, Array]
    direction: dict[int, Array]
    energy: Float[Array, " draws"]  # the residual's squared norm under the preconditioner
    goal: Float[Array, " draws"]
    steps: Int[Array, ""]


def system(problem: Problem, relative: list[Float[Array, "q q"]]) -> System:
    blocks = [posterior(*each) for each in zip(problem.terms, relative, problem.patterns, strict=True)]
    return System(blocks, [club(*each) for each in zip(problem.terms, blocks, strict=True)])


def zeros(problem: Problem, draws: int) -> Vector:
    return Vector(
        jnp.zeros((len(problem.ols), draws)), [jnp.zeros((*t.Zy.shape, draws)) for t in problem.terms]
    )


def solve(problem: Problem, equations: System, rhs: Vector, tol: float) -> Solved:
    """Iterates until each column's residual has shrunk by the factor `tol`."""
    rest, draws = problem.by_size[1:], rhs.fixed.shape[1]
    nothing = zeros(problem, draws)

    def unfinished(state: _Iterate) -> Array:
        return (state.steps == 0) | (jnp.any(state.energy > state.goal) & (state.steps < MAX_ITERATIONS))

    def iterate(state: _Iterate) -> _Iterate:
        # The first iteration only finds the residual. Sharing the loop's body halves the compile time.
        first, active = state.steps == 0, state.energy > state.goal
        given = jax.tree.map(lambda part: jnp.where(first, part, 0), rhs)
        move, fits, change = _respond(problem, equations, given, state.direction)
        length = jnp.where(active, -state.energy / _dot(state.direction, change, draws), 0)
        length = jnp.where(first, 1, length)
        solution, fits, residual = jax.tree.map(
            lambda old, step: old + _by_column(length, step), state[:3], (move, fits, change)
        )
        search = {k: _club_solve(problem, equations, k, nothing.fixed, residual[k])[1] for k in rest}
        energy = _dot(residual, search, draws)
        keep = jnp.where(active & ~first, energy / state.energy, 0)
        direction = {k: search[k] + _by_column(keep, state.direction[k]) for k in rest}
        goal = jnp.where(first, tol**2 * energy, state.goal)
        return _Iterate(solution, fits, residual, direction, energy, goal, state.steps + 1)

    some, none = {k: nothing.random[k] for k in rest}, jnp.zeros(draws)
    end = lax.while_loop(
        unfinished, iterate, _Iterate(nothing, nothing.random, some, some, none, none, jnp.zeros((), int))
    )
    return Solved(end.solution, end.fits, end.steps, jnp.all(end.energy <= end.goal))


def _respond(
    problem: Problem, equations: System, rhs: Vector, rest: dict[int, Array]
) -> tuple[Vector, list[Array], dict[int, Array]]:
    """Given the other terms, solves for β and the largest. Returns all, their fits and the others' residuals."""
    terms, largest = problem.terms, problem.by_size[0]
    roots = [block.root for block in equations.blocks]
    effects = {k: apply(roots[k], v) for k, v in rest.items()}
    overlaps = {largest: problem.cross(largest, effects)[0] if rest else jnp.zeros_like(rhs.random[largest])}
    beta, own = _club_solve(
        problem,
        equations,
        largest,
        rhs.fixed - sum(gram(terms[k].ZX, u) for k, u in effects.items()),
        rhs.random[largest] - apply(roots[largest], overlaps[largest]),
    )
    effects[largest] = apply(roots[largest], own)
    for k in rest:
        overlaps[k] = problem.cross(k, {other: u for other, u in effects.items() if other != k})[0]
    fits = [overlaps[k] + levels.ZX @ beta + times(levels.ZZ, effects[k]) for k, levels in enumerate(terms)]
    residual = {k: rhs.random[k] - v - apply(roots[k], fits[k]) for k, v in rest.items()}
    return Vector(beta, [rest.get(k, own) for k in range(len(terms))]), fits, residual


def _club_solve(
    problem: Problem, equations: System, k: int, fixed: Array, random: Array
) -> tuple[Array, Array]:
    """Solves the equations of a model with β and term k alone."""
    ZX, block = problem.terms[k].ZX, equations.blocks[k]
    whitened = times(block.whitener, random)
    beta = cho_solve((equations.clubs[k], True), fixed - gram(ZX, times(block.half.mT, whitened)))
    return beta, times(block.whitener.mT, whitened - times(block.half, ZX @ beta))


def _dot(left: dict[int, Array], right: dict[int, Array], draws: int) -> Float[Array, " draws"]:
    return sum((jnp.sum(left[k] * right[k], axis=(0, 1)) for k in left), jnp.zeros(draws))


def _by_column(factors: Float[Array, " draws"], array: Float[Array, "*axes draws"]) -> Array:
    return jnp.broadcast_to(factors, array.shape) * array
