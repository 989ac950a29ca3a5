"""The dense block: β and the terms with few levels, whose equations are factorised exactly."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import apply, flat
from jaxslopes.engine.rows.pairs import pair_products


class Dense(NamedTuple):
    """Products with `F = [X, Z of each small term]`, whose columns go level by level."""

    FF: Float[Array, "d d"]
    Fy: Float[Array, " d"]
    ZF: dict[int, Float[Array, "levels q d"]]  # for each term that is not small


def dense_block(problem: Problem, small: tuple[int, ...]) -> Dense:
    """`small` lists terms in increasing order, and never the largest."""
    terms, p = problem.terms, len(problem.ols)
    tables: dict[tuple[int, int], Array] = {}
    for other in small:
        for k in range(len(terms)):
            if k == other:
                tables[k, k] = jnp.eye(len(terms[k].ZZ))[:, None, :, None] * terms[k].ZZ[:, :, None, :]
            elif (other, k) in tables:
                tables[k, other] = tables[other, k].transpose(2, 3, 0, 1)
            else:
                sums = pair_products(problem.rows, (k, other))
                maps = terms[k].columns.used, terms[other].columns.used
                tables[k, other] = jnp.einsum("ijab,as,bt->isjt", sums, *maps)
    ZF = {
        k: jnp.concatenate([levels.ZX, *(tables[k, o].reshape(*levels.Zy.shape, -1) for o in small)], axis=2)
        for k, levels in enumerate(terms)
    }
    XF = jnp.hstack([jnp.eye(p), *(flat(terms[k].ZX).T for k in small)])
    FF = jnp.vstack([XF, *(flat(ZF.pop(k)) for k in small)])
    return Dense(FF, jnp.concatenate([jnp.zeros(p), *(terms[k].Zy.ravel() for k in small)]), ZF)


def _members(problem: Problem, dense: Dense) -> list[int]:
    return [k for k in range(len(problem.terms)) if k not in dense.ZF]


def split(
    problem: Problem, dense: Dense, vectors: Float[Array, "d columns"]
) -> tuple[Float[Array, "p columns"], dict[int, Float[Array, "levels q columns"]]]:
    """The part for β, and the part for each small term."""
    p = start = len(problem.ols)
    tables = {}
    for k in _members(problem, dense):
        sums = problem.terms[k].Zy
        tables[k] = vectors[start : start + sums.size].reshape(*sums.shape, vectors.shape[1])
        start += sums.size
    return vectors[:p], tables


def join(problem: Problem, dense: Dense, fixed: Float[Array, "p columns"], tables: list[Array]) -> Array:
    """Undoes `split`, given a table for every term."""
    return jnp.vstack([fixed, *(flat(tables[k]) for k in _members(problem, dense))])


def scale(problem: Problem, dense: Dense, matrices: list[Array], vectors: Float[Array, "d columns"]) -> Array:
    """Multiplies each level's part by its term's matrix, and leaves β's part."""
    fixed, tables = split(problem, dense, vectors)
    return jnp.vstack([fixed, *(flat(apply(matrices[k], table)) for k, table in tables.items())])
