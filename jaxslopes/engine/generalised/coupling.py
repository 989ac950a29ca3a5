"""What the iterative solver adds to each term's own conditional covariances, because the others are uncertain too.

The part that comes through the small terms is exact. The rest is from random draws of the large terms' errors.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, Chunk, apply, linalg, times, xp
from jaxslopes.engine.backend.rowwise import map_rows
from jaxslopes.engine.inference.effects import random_sides
from jaxslopes.engine.levels import dense as block
from jaxslopes.engine.levels.conjugate_gradients import solve
from jaxslopes.engine.levels.equations import Equations, blank
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import outer_sum, post_multiply
from jaxslopes.engine.rows.bilinear import bilinear
from jaxslopes.engine.rows.noise import bits
from jaxslopes.engine.search import cone
from jaxslopes.engine.term import Rows

# As many draws as visit about this many rows, within these bounds.
ROW_BUDGET, DRAWS = 1_000_000, (4, 32)


class Coupling(NamedTuple):
    scales: list[Float[Array, "q q"]]  # a level's information is `S M Sᵀ`, where M is that of its term alone
    extra: Float[Array, " rows"]  # the variance of η, less each large term's own
    noise: list[Float[Array, "draws q q"]]  # each draw's part of each term's total information
    scatter: Float[Array, "rows draws"]  # and of `extra`
    share: Float[Array, ""]  # the most of its information that a large term loses to the others
    guess: dict[int, Float[Array, "levels q columns"]]


def uncoupled(problem: Problem) -> Coupling:
    rows, small = problem.rows, block.small_terms(problem.rows)
    rest = [k for k in rows.by_size[1:] if k not in small]
    draws, shapes = (
        int(np.clip(ROW_BUDGET // len(rows.y), *DRAWS)) * bool(rest),
        [t.Zy.shape for t in problem.terms],
    )
    return Coupling(
        [xp.eye(q) for _, q in shapes],
        xp.zeros(len(rows.y)),
        [xp.zeros((draws, q, q)) for _, q in shapes],
        xp.zeros((len(rows.y), draws)),
        xp.zeros(()),
        {k: xp.zeros((*shapes[k], draws + sum(rows.sizes[j] for j in small))) for k in rest},
    )


def couple(
    equations: Equations, totals: list[Float[Array, "q q"]], old: Coupling, key: Array, energy: Array
) -> tuple[Coupling, Bool[Array, ""]]:
    """`totals` is each term's information as if it were alone. Also returns whether the solves converged."""
    problem, dense, p, draws = (
        equations.problem,
        equations.dense,
        len(equations.problem.ols),
        len(old.noise[0]),
    )
    d, large = len(dense.Fy), tuple(dense.ZF)
    small = d - p
    if not small + draws:
        return old, xp.array(True)
    # With the dense block held at zero, the responses are each small effect's column, and then the draws.
    request, units = blank(problem, 0, d, small + draws), xp.eye(d, small + draws, -p)
    offsets = block.split(problem, dense, units)[1]
    sides = random_sides(equations, bits(key, xp.arange(draws))) if draws else {}
    sides = {k: xp.pad(each, ((0, 0), (0, 0), (small, 0))) for k, each in sides.items()}
    filled = [
        [given.get(k, zero) for k, zero in enumerate(request.offset)] for given in (sides, offsets, old.guess)
    ]
    request = request._replace(rhs=request.rhs._replace(random=filled[0]), offset=filled[1], guess=filled[2])
    solved = solve(equations, request._replace(energy=energy))

    # The small terms' information with the large ones integrated out, and a root of their conditional covariance.
    schur = -block.join(problem, dense, xp.zeros((p, small + draws)), solved.fits)[p:, :small]
    schur, roots = (schur + schur.T) / 2, equations.scale(units[:, :small])[p:]
    root = roots @ linalg.invert_lower(linalg.cholesky(xp.eye(small) + roots @ schur @ roots)).T
    left = xp.pad(schur - schur @ root @ root.T @ schur, ((p, 0), (0, draws)))
    mix = xp.pad(root, (0, draws)) + xp.diag((xp.arange(small + draws) >= small) / max(draws, 1) ** 0.5)

    errors, kept, noise = {}, [], list(old.noise)
    for k, (own, levels) in enumerate(zip(equations.blocks, problem.terms, strict=True)):
        if k not in large:
            errors[k] = -post_multiply(offsets[k], mix)
            kept.append(
                xp.tensordot(block.split(problem, dense, left)[1][k], offsets[k], axes=((0, 2), (0, 2)))
            )
            continue
        private = times(own.half.mT, times(own.whitener, filled[0][k]))
        effects = apply(own.root, solved.solution.random[k])
        errors[k] = post_multiply(effects - private if k == equations.largest else effects, mix)
        lost = post_multiply(solved.fits[k] - times(levels.ZZ, private), mix)
        kept.append(totals[k] - outer_sum(lost))
        if draws:
            noise[k] = -lost[:, :, small:].transpose(2, 1, 0) @ lost[:, :, small:].transpose(2, 0, 1)

    scales = []
    for levels, free, *both in zip(problem.terms, problem.patterns, totals, kept, strict=True):
        before, after = (cone.frame(each, levels.columns.kept, levels.n_seen, free) for each in both)
        scales.append(after.inverse @ before.axes)
    share = xp.array([2 * xp.abs(scales[k] - xp.eye(len(scales[k]))).max() for k in large]).max()
    counted = {k: times(equations.blocks[k].half.mT, equations.blocks[k].half) for k in equations.rest}
    maps = [levels.columns.used for levels in problem.terms]
    extra, scatter = map_rows(
        _extra, problem.rows, 2 * (small + draws), None, errors, counted, maps, small=small
    )[0]
    guess = {k: solved.solution.random[k] for k in equations.rest}
    return Coupling(scales, extra, noise, scatter, share, guess), solved.converged.all()


def _extra(
    chunk: Chunk, _: Any, errors: dict[int, Array], counted: dict[int, Array], maps: list[Array], small: int
) -> tuple[tuple[Array, Array], None]:
    Z, total = [term.Z @ each for term, each in zip(chunk.terms, maps, strict=True)], xp.zeros((1, 1))
    for k, table in errors.items():
        total = total + (Z[k][:, None] @ xp.take(table, chunk.terms[k].ids, axis=0, mode="clip"))[:, 0]
    own = sum(bilinear(Z[k], table, chunk.terms[k].ids, Z[k]) for k, table in counted.items())
    return (xp.einsum("nc,nc->n", total, total) - own, total[:, small:] ** 2), None


def weighted_scatter(
    rows: Rows, coupling: Coupling, precision: Float[Array, " rows"]
) -> Float[Array, " draws"]:
    """As the sites' precisions move, this moves as does each draw's part of the log determinant."""
    return map_rows(_weighted, rows, coupling.scatter.shape[1] + 1, (coupling.scatter, precision))[1]


def _weighted(chunk: Chunk, own: tuple[Array, Array]) -> tuple[None, Array]:
    return None, own[1] @ chunk.only_live(own[0])
