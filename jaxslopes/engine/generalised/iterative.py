"""Solves the working model in time linear in the rows, by conjugate gradients from the last sweep's answer."""

from typing import NamedTuple

import jax
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, apply, put, times, when, xp, zeros
from jaxslopes.engine.generalised.coupling import Coupling, couple, uncoupled
from jaxslopes.engine.generalised.working import Fit, Solved, Spread, Tables, Working
from jaxslopes.engine.levels import conjugate_gradients
from jaxslopes.engine.levels.dense import dense_block
from jaxslopes.engine.levels.equations import Equations, Vector, blank, mixed_model_equations
from jaxslopes.engine.levels.posterior import information
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import congruence
from jaxslopes.engine.likelihood.probes import average_information
from jaxslopes.engine.search.coordinates import Coordinates

# Terms are entangled if one loses this share of its information to the others.
ENTANGLED = 0.2
# The energy that may be left in a draw, unless the coupling is renewed in every sweep.
ENERGY = 0.01


class Memory(NamedTuple):
    mean: Fit
    shift: Fit | None
    coupling: Coupling

    @property
    def eager(self) -> Bool[Array, ""]:
        """Whether every sweep renews the coupling: if it changes quickly, or needs no iteration."""
        return (self.coupling.share > ENTANGLED) | (not self.coupling.guess)


def begin(problem: Problem, skewed: bool) -> Memory:
    tables = [zeros((*levels.Zy.shape, 1)) for levels in problem.terms]
    return Memory(Fit(tables, tables), Fit(tables, tables) if skewed else None, uncoupled(problem))


def solve(
    working: Working, relative: list[Array], memory: Memory, renew: Bool[Array, ""], key: Array, error: Array
) -> Solved:
    """`error` bounds that of the effects, in conditional standard deviations and over all levels together."""
    problem, p = working.problem, len(working.XX)
    dense = dense_block(problem)
    dense = dense._replace(FF=put(dense.FF, (slice(p), slice(p)), working.XX))
    equations, sums = (
        mixed_model_equations(problem, dense, relative),
        [t.Zy[:, :, None] for t in problem.terms],
    )
    beta, mean, converged = _fit(equations, working.Xy, sums, memory.mean, 0, error)
    shift = None
    if working.skews and memory.shift:
        _, shift, shifted = _fit(equations, 0 * working.Xy, working.skews, memory.shift, p, error)
        converged = converged & shifted

    alone = [information(*each) for each in zip(problem.terms, equations.blocks, strict=True)]
    energy = xp.where(memory.eager, xp.minimum(ENERGY, error**2), ENERGY)
    coupling, coupled = when(
        renew | memory.eager,
        lambda: couple(equations, [each.sum(axis=0) for each in alone], memory.coupling, key, energy),
        (memory.coupling, xp.array(True)),
    )
    own = {(k, k): times(equations.blocks[k].half.mT, equations.blocks[k].half) for k in dense.ZF}
    memory = Memory(mean, shift, coupling)

    def average(coordinates: Coordinates, otherwise: Array) -> Array:
        products = average_information(equations, coordinates, mean.scores, xp.array(1e-2), memory.eager)[0]
        return xp.where(memory.eager, (products + products.T) / 2, otherwise)

    levels = [congruence(*each) for each in zip(coupling.scales, alone, strict=True)]
    return Solved(
        beta, mean, shift, Spread(own, {}, coupling.extra), levels, average, memory, converged & coupled
    )


def _fit(
    equations: Equations, X_sums: Float[Array, "p 1"], Z_sums: Tables, last: Fit, held: int, error: Array
) -> tuple[Float[Array, "p 1"], Fit, Bool[Array, ""]]:
    problem, blocks = equations.problem, equations.blocks
    request = blank(problem, 1e-13, held)
    guess = list(request.guess)
    for k in equations.rest:
        guess[k] = blocks[k].spherical(last.scores[k] + times(problem.terms[k].ZZ, last.effects[k]))
    rhs = Vector(X_sums, [apply(block.root, each) for block, each in zip(blocks, Z_sums, strict=True)])
    solved = conjugate_gradients.solve(equations, request._replace(rhs=rhs, guess=guess, residual=error**2))
    effects = [apply(block.root, v) for block, v in zip(blocks, solved.solution.random, strict=True)]
    scores = jax.tree.map(xp.subtract, Z_sums, solved.fits)
    return solved.solution.fixed, Fit(effects, scores), solved.converged[0]
