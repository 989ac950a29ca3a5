"""The uncertainty of the predicted effects, from the iterative solver.

The errors of β̂ and of all effects have the covariance `own + factorᵀ factor`, where `own` is block diagonal.
The factor's first rows are exact, and come from the dense block. If other terms remain besides the largest,
random draws given the dense block supply the rest. That keeps the covariances between terms, which matter:
when users' effects are all too high, items' are all too low, and a prediction suffers from neither.
"""

from typing import NamedTuple

import jax
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, apply, in_batches, linalg, put, times, xp
from jaxslopes.engine.inference.columns import Columns
from jaxslopes.engine.inference.result import EffectErrors
from jaxslopes.engine.levels.conjugate_gradients import solve
from jaxslopes.engine.levels.dense import join
from jaxslopes.engine.levels.equations import Equations, blank, slack
from jaxslopes.engine.levels.small import post_multiply
from jaxslopes.engine.rows.noise import bits, noise_products, signs

# As many draws as visit about this many rows, within these bounds.
ROW_BUDGET, MIN_DRAWS, MAX_DRAWS = 8_000_000, 4, 128
# A draw has an energy of about 1 in every direction, however weakly connected, so this leaves none unsolved.
ENERGY = 0.02


class Draws(NamedTuple):
    """Of the large terms' errors."""

    effects: dict[int, Float[Array, "draws levels q"]]
    shared: dict[int, Float[Array, "draws levels q"]]  # the mean of each given the other terms' draws
    solved: Bool[Array, ""]


def effect_errors(equations: Equations, columns: Columns, key: Array) -> tuple[EffectErrors, Bool[Array, ""]]:
    """Also returns whether all solves converged."""
    problem, p, root = equations.problem, len(equations.problem.ols), linalg.cholesky(columns.dense)
    count = min(max(ROW_BUDGET // len(problem.rows.y), MIN_DRAWS), MAX_DRAWS) if equations.rest else 0
    draws, whitener = _draw(equations, columns, root, key, count), linalg.invert_lower(root)
    errors = EffectErrors([], [], xp.vstack([root.T[:, :p], xp.zeros((count, p))]), [])
    for k, block in enumerate(equations.blocks):
        exact = post_multiply(xp.tensordot(whitener, columns.spherical[k], axes=1), block.root)
        own = times(block.half.mT, block.half) * (k in equations.dense.ZF)
        variances, random = own + _squares(exact[p:]), xp.zeros((count, *exact.shape[1:]))
        if k in draws.effects:
            # A draw is its shared part plus a private one, which has covariance W and is uncorrelated with it.
            variances, random = variances + _squares(draws.shared[k]), draws.shared[k]
            if k in equations.rest:
                own, random = own - _squares(draws.effects[k] - draws.shared[k]), draws.effects[k]
        errors.variances.append(variances)
        errors.own.append(own)
        errors.factors.append(xp.concatenate([exact, random]))
    return errors, draws.solved


def random_sides(equations: Equations, keys: Array) -> dict[int, Float[Array, "levels q draws"]]:
    """For the large terms. Their covariance is the equations' matrix, so that the solution's is its inverse."""
    problem, sides = equations.problem, {}
    for k, sums in noise_products(
        problem.rows, bits(keys, len(problem.terms)), tuple(equations.dense.ZF)
    ).items():
        noise = apply(equations.blocks[k].root @ problem.terms[k].columns.used.T, sums)
        sides[k] = noise + signs(bits(keys, k), noise.shape[:2])
    return sides


def _draw(equations: Equations, columns: Columns, root: Float[Array, "d d"], key: Array, count: int) -> Draws:
    """`root` is the Cholesky factor of `columns.dense`."""
    problem, large = equations.problem, tuple(equations.dense.ZF)

    def step(indices: Array, draws: Draws) -> Draws:
        empty, sides = blank(problem, 1e-2, columns=len(indices)), random_sides(equations, bits(key, indices))
        tables, new = [sides.get(k, zero) for k, zero in enumerate(empty.offset)], Draws({}, {}, draws.solved)
        solved = solve(
            equations, empty._replace(rhs=empty.rhs._replace(random=tables), energy=ENERGY * slack(problem))
        )
        # Holding the dense block at zero would slow the solve, so its part is taken out afterwards.
        held = linalg.cho_solve(root, join(problem, equations.dense, *solved.solution))
        for k in large:
            own, along = equations.blocks[k], xp.tensordot(columns.spherical[k], held, axes=(0, 0))
            new.effects[k] = apply(own.root, solved.solution.random[k] - along)
            new.shared[k] = new.effects[k] - times(own.half.mT, times(own.whitener, tables[k]))
        both = jax.tree.map(
            lambda a, b: put(a, indices, b.transpose(2, 0, 1) / count**0.5), draws[:2], new[:2]
        )
        return Draws(both[0], both[1], draws.solved & solved.converged.all())

    effects, shared = ({k: xp.zeros((count, *problem.terms[k].Zy.shape)) for k in large} for _ in range(2))
    nothing = Draws(effects, shared, xp.array(True))
    return in_batches(0, count, step, nothing, problem.rows) if count else nothing


def _squares(factor: Float[Array, "rank levels q"]) -> Float[Array, "levels q q"]:
    return times(factor.transpose(1, 2, 0), factor.transpose(1, 0, 2))
