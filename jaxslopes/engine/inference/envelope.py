"""The gradient of the optimal deviance in the data.

By the envelope theorem the variances stay at their estimates. By Fisher's identity the gradient is then that of
`Σ w E[(y - Xβ - Zu)²] / σ² - Σ log w`, with the effects' conditional distribution held fixed. REML averages over β too.
"""

from typing import Any, NamedTuple

import jax
from jaxtyping import Float

from jaxslopes.engine.backend import Array, fori_loop, xp
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.rows.bilinear import bilinear, linear
from jaxslopes.engine.search.solution import Solution
from jaxslopes.engine.solvers.interface import EffectErrors, Equations


class Data(NamedTuple):
    y: Float[Array, " rows"]
    X: Float[Array, "rows p"]
    Z: list[Float[Array, "rows q"] | None]  # None for a term that points into X
    weights: Float[Array, " rows"] | None


def data_gradient(problem: Problem, equations: Equations, solution: Solution, errors: EffectErrors) -> Data:
    """The gradient in each of the caller's arrays, from the equations at the solution and the effects' errors."""
    rows = problem.rows
    ids = [term.ids for term in rows.terms]
    maps = [levels.columns.used for levels in problem.terms]
    data = Data(rows.y, rows.X, [term.Z for term in rows.terms], rows.weights)
    data = jax.tree.map(lambda each: each.astype(float), data)
    blocks, pairs, _ = equations.row_blocks(errors)

    def columns(data: Data) -> list[Any]:
        return [
            data.X[:, list(t.columns)] if t.columns else Z for t, Z in zip(rows.terms, data.Z, strict=True)
        ]

    def weighted(data: Data, values: Array) -> Array:
        return xp.sum(values if data.weights is None else data.weights * values)

    def main_part(data: Data) -> Array:
        residual = data.y - data.X @ solution.beta - sum(map(linear, columns(data), solution.effects, ids))
        Z = list(map(xp.matmul, columns(data), maps))
        total = residual**2 / solution.sigma2
        for (k, other), each in blocks.items():
            total = total + (1 + (k != other)) * bilinear(Z[k], each, pairs.get((k, other), ids[k]), Z[other])
        logs = 0 if data.weights is None else xp.log(xp.where(data.weights > 0, data.weights, 1)).sum()
        return weighted(data, total) - logs

    def shared_part(data: Data, index: Array) -> Array:
        effects = [factor[index] @ each.T for factor, each in zip(errors.factors, maps, strict=True)]
        fixed = data.X @ (problem.fixed.used @ errors.fixed_factor[index])
        return weighted(data, (fixed + sum(map(linear, columns(data), effects, ids))) ** 2)

    def add(index: Array, total: Data) -> Data:
        return jax.tree.map(xp.add, total, jax.grad(shared_part)(data, index))

    # The factor's first p rows are the error of β̂.
    first = len(problem.XX) * (solution.method == "ml")
    last = len(errors.fixed_factor)
    total = jax.grad(main_part)(data)
    return fori_loop(first, last, add, total) if first < last else total
