"""The part of β̂'s covariance that belongs to coded fixed factors, found without a table of levels by columns."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslopes.engine.backend import Array, in_batches, linalg, put, while_loop, xp, zeros
from jaxslopes.engine.levels import coded
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.rows.noise import bits, signs
from jaxslopes.engine.solvers.interface import Equations, Flag, Tolerance, slack

# A solve leaves about this relative error in a covariance, on large tables and on small. A variance has its square.
COLUMN_ERROR = 3e-3, 1e-9
# That takes V to leave at least this share of the squares of any combination of the columns. If it turns out to
# leave less, the solves are made again, up to so many times.
USUAL_SHARE, ATTEMPTS = 0.25, 4
# A term's `fits` have about this many entries at most, but no fewer than this many levels.
SKETCH_ENTRIES, SKETCH_LEVELS = 10_000_000, 2_000


class _Columns(NamedTuple):
    products: Float[Array, "coded coded"]
    sketches: list[Float[Array, "coded sketch q"]]
    solved: Bool[Array, ""]


class _Attempt(NamedTuple):
    whitener: Float[Array, "coded coded"]  # the inverse Cholesky factor of the columns' products
    sketches: list[Float[Array, "coded sketch q"]]
    solved: Bool[Array, ""]
    accurate: Bool[Array, ""]
    share: Float[Array, ""]  # for the next attempt
    number: Int[Array, ""]


def coded_block(
    whole: Problem, held: Equations
) -> tuple[Float[Array, "coded coded"], list[Float[Array, "coded sketch q"]], Flag]:
    """A root R of the coded effects' covariance, each random term's `R CᵀPZ` as a sketch, and whether all converged.

    C has the coded columns, and P projects off the dense ones only. It takes one solve for each column. Those are
    made orthonormal first, so that a solve's error is small in every combination of them.
    """
    dense = len(whole.XX)
    basis = linalg.invert_lower(linalg.cholesky(coded.fixed_gram(whole))[dense:, dense:])
    identity = xp.eye(len(basis))
    error = max(COLUMN_ERROR[0] * slack(whole), COLUMN_ERROR[1])

    def attempt(last: _Attempt) -> _Attempt:
        products, sketches, solved = _project(whole, held, basis, Tolerance(absolute=error * last.share**0.5))
        products = products @ basis.T
        precision = (products + products.T) / 2 + xp.diag(~coded.kept(whole)[dense:])
        whitener = linalg.invert_lower(linalg.cholesky(precision))
        accurate = xp.isfinite(linalg.cholesky(precision - last.share * identity)).all()
        # The inverse's trace is at least its largest eigenvalue.
        share = xp.where(xp.isfinite(whitener).all(), 0.5 / xp.sum(whitener**2), 1e-4 * last.share)
        return _Attempt(whitener, sketches, solved, accurate, share, last.number + 1)

    yes = xp.array(True)
    first = _Attempt(
        identity, _no_sketches(whole, len(basis)), yes, ~yes, yes * USUAL_SHARE, xp.zeros((), int)
    )
    last = while_loop(lambda now: now.solved & ~now.accurate & (now.number < ATTEMPTS), attempt, first)
    sketches = [xp.tensordot(last.whitener, each, axes=1) for each in last.sketches]
    return last.whitener @ basis, sketches, last.solved & last.accurate


def _project(
    whole: Problem, held: Equations, basis: Float[Array, "coded coded"], tolerance: Tolerance
) -> _Columns:
    """`basis @ CᵀPC`, and each random term's `basis @ CᵀPZ` as a sketch."""
    count = whole.rows.n_random
    size = len(basis)
    starts = np.cumsum([len(levels.ZZ) for levels in whole.terms[count:]])[:-1]

    def step(indices: Array, old: _Columns) -> _Columns:
        effects = [zeros((*levels.Zy.shape, len(indices))) for levels in whole.terms[:count]]
        effects += [part[:, None] for part in xp.split(basis[indices].T, starts)]
        projected, solved = held.project(effects, tolerance)
        products = xp.vstack([table[:, 0] for table in projected[count:]]).T
        sketches = [
            put(each, indices, sketched(k, xp.moveaxis(projected[k], 2, 0), each.shape[1]))
            for k, each in enumerate(old.sketches)
        ]
        return _Columns(put(old.products, indices, products), sketches, old.solved & solved)

    first = _Columns(xp.zeros((size, size)), _no_sketches(whole, size), xp.array(True))
    return in_batches(0, size, step, first, whole.rows, size)


def _no_sketches(whole: Problem, size: int) -> list[Float[Array, "coded sketch q"]]:
    shapes = (levels.Zy.shape for levels in whole.terms[: whole.rows.n_random])
    return [xp.zeros((size, min(n, max(SKETCH_ENTRIES // (size * q), SKETCH_LEVELS)), q)) for n, q in shapes]


def sketched(
    k: int, table: Float[Array, "columns levels q"], buckets: int
) -> Float[Array, "columns buckets q"]:
    """Adds term k's levels into fewer buckets, with random signs. Sums of products over levels keep their mean."""
    columns, levels, q = table.shape
    if levels == buckets:
        return table
    signed = table * signs(bits(0, xp.array([k])), (levels,))[None]
    return (
        xp.pad(signed, ((0, 0), (0, -levels % buckets), (0, 0))).reshape(columns, -1, buckets, q).sum(axis=1)
    )
