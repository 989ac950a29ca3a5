"""The uncertainty of the predicted effects.

The errors of β̂ and of all effects have the covariance `own + factorᵀ factor`, where `own` is block diagonal.
The factor's first rows are exact, and come from the dense block. If other terms remain besides the largest,
random draws given the dense block supply the rest. That keeps the covariances between terms, which matter:
when users' effects are all too high, items' are all too low, and a prediction suffers from neither.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxslopes.engine.backend import linalg
from jaxslopes.engine.inference.columns import Columns
from jaxslopes.engine.levels.equations import Equations, Request, Solved, blank
from jaxslopes.engine.levels.jobs import Job
from jaxslopes.engine.levels.small import apply, times
from jaxslopes.engine.rows.noise import noise_products

# As many draws as visit about this many rows, within these bounds.
ROW_BUDGET, MIN_DRAWS, MAX_DRAWS = 8_000_000, 4, 128


class EffectErrors(NamedTuple):
    variances: list[Float[Array, "levels q q"]]  # given y and β, as lme4's condVar
    own: list[Float[Array, "levels q q"]]
    fixed_factor: Float[Array, "rank p"]
    factors: list[Float[Array, "rank levels q"]]
    bases: list[Float[Array, "q q"]]  # `own` and `factors` apply to `Z @ basis`


class Draws(NamedTuple):
    """Of the large terms' errors."""

    effects: dict[int, Float[Array, "draws levels q"]]
    shared: dict[int, Float[Array, "draws levels q"]]  # the mean of each given the other terms' draws


def draws_job(equations: Equations, key: Array) -> Job:
    problem, large = equations.problem, list(equations.dense.ZF)
    count = min(max(ROW_BUDGET // len(problem.rows.y), MIN_DRAWS), MAX_DRAWS)
    empty = blank(problem, 1e-2, len(equations.dense.Fy))

    def ask(tallies: dict[str, Any], index: Array) -> Request:
        """A right-hand side whose covariance is the equations' matrix, so that the solution's is its inverse."""
        keys = jax.random.split(jax.random.fold_in(key, index), len(problem.terms) + 1)
        tables = list(empty.offset)
        for k, sums in noise_products(problem.rows, keys[-1], large).items():
            noise = apply(equations.blocks[k].root @ problem.terms[k].columns.used.T, sums[:, :, None])
            tables[k] = noise + jax.random.rademacher(keys[k], noise.shape, float)
        return empty._replace(rhs=empty.rhs._replace(random=tables))

    def take(tallies: dict[str, Any], index: Array, request: Request, solved: Solved) -> Draws:
        draw = Draws({}, {})
        for k in large:
            own = equations.blocks[k]
            draw.effects[k] = apply(own.root, solved.solution.random[k])
            draw.shared[k] = draw.effects[k] - times(own.half.mT, times(own.whitener, request.rhs.random[k]))
        return jax.tree.map(
            lambda table, row: table.at[index].set(row[:, :, 0] / count**0.5), tallies["draws"], draw
        )

    tables = {k: jnp.zeros((count, *problem.terms[k].Zy.shape)) for k in large}
    return Job(Draws(tables, tables), lambda _, index: index < count, ask, take)


def effect_errors(equations: Equations, columns: Columns, draws: Draws | None, sigma2: Array) -> EffectErrors:
    """`sigma2` and the result are in the caller's units."""
    problem, p, sigma = equations.problem, len(equations.problem.ols), jnp.sqrt(sigma2)
    root = linalg.cholesky(columns.dense)
    whitener = linalg.invert_lower(root)
    count = 0 if draws is None else len(draws.effects[problem.by_size[0]])
    fixed_factor = sigma * jnp.vstack([root.T[:, :p], jnp.zeros((count, p))]) @ problem.fixed.used.T
    errors = EffectErrors([], [], fixed_factor, [], [sigma * t.columns.basis for t in problem.terms])
    for k, block in enumerate(equations.blocks):
        exact = jnp.tensordot(whitener, columns.spherical[k], axes=1) @ block.root
        own = times(block.half.mT, block.half) * (k in equations.dense.ZF)
        variances, random = own + _squares(exact[p:]), jnp.zeros((count, *exact.shape[1:]))
        if draws is not None and k in draws.effects:
            random = draws.effects[k]
            private = random - draws.shared[k]
            # A draw is its shared part plus a private one, which has covariance W and is uncorrelated with it.
            variances += _squares(draws.shared[k])
            if k == problem.by_size[0]:
                random = draws.shared[k]
            else:
                own -= _squares(private)
        errors.variances.append(errors.bases[k] @ variances @ errors.bases[k].T)
        errors.own.append(own)
        errors.factors.append(jnp.concatenate([exact, random]))
    return errors


def _squares(factor: Float[Array, "rank levels q"]) -> Float[Array, "levels q q"]:
    return jnp.sum(factor[:, :, :, None] * factor[:, :, None, :], axis=0)
