"""Hutchinson's estimate of each term's `Σ_i Z_iᵀPZ_i`, where P is `V⁻¹`, or REML's projection.

For c with a random sign in each level, `Σ_i (ZᵀPZc)_i c_iᵀ` has that mean. Its noise comes only from blocks of
`ZᵀPZ` between different levels, which are small in crossed designs and absent for the outer factor of a nested one.
The same probes serve every step of a search, so that it has a fixed target. They are solved for again only
if the covariances have moved enough to change what they found.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslopes.engine.backend import (
    Array,
    apply,
    block_diag,
    fori_loop,
    in_batches,
    linalg,
    map_levels,
    times,
    when,
    xp,
    zeros,
)
from jaxslopes.engine.covariances import cone
from jaxslopes.engine.covariances.coordinates import Coordinates
from jaxslopes.engine.covariances.gradient import informed_coordinates
from jaxslopes.engine.inputs.term import structured_spans
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import flat
from jaxslopes.engine.rows.noise import bits
from jaxslopes.engine.solvers.interface import Covariances, Noise, Tolerance, Traces
from jaxslopes.engine.solvers.iterative.conjugate_gradients import solve
from jaxslopes.engine.solvers.iterative.replicates import Losses, Probed, Replicates, refine, usual_replicates
from jaxslopes.engine.solvers.iterative.system import System, blank, of_effects

# A term that keeps this share of its information when the others are unknown is nearly independent of them.
SEPARATE = 0.95
# A loss is a product of three factors, each of which changes by no more than the levels' total variances do.
SENSITIVITY = 3


# What some probes have found, by level and probe; and as in `Loss.whole`.
Totals = tuple[Float[Array, "levels columns m_k"], Float[Array, "q q"] | None]


class Loss(NamedTuple):
    """Replicates, by level and in coordinates, of `M_i - Z_iᵀPZ_i`, where `M_i` is the answer for a term alone."""

    sums: Float[Array, "levels m_k"]
    squares: Float[Array, "m_k m_k"]
    whole: Float[Array, "q q"] | None  # of a term with a structure: the total in its frame

    def matrix(self, replicates: Array, free: Bool[np.ndarray, "q q"]) -> Float[Array, "q q"]:
        """The mean of `whole`."""
        assert self.whole is not None
        return xp.where(free, self.whole + self.whole.T, 0) / (2 * xp.maximum(replicates, 1))

    def mean(self, replicates: Array) -> Float[Array, " m_k"]:
        return self.sums.sum(axis=0) / xp.maximum(replicates, 1)

    def covariance(self, replicates: Array) -> Float[Array, "m_k m_k"]:
        """Of the mean. A block between two levels disturbs both, hence the 2."""
        count = xp.maximum(replicates, 2)
        scatter = self.squares - self.sums.T @ self.sums / count
        return xp.where(replicates < len(self.sums), 2 * scatter / (count * (count - 1)), 0)


def estimate_traces(
    system: System, restricted: bool, replicates: Replicates, key: Array, tolerance: Tolerance
) -> Traces:
    """Each term's trace is what it would be alone, less a loss to the others. Only the loss is left to chance.

    With no probes, that gives the gradient of the variational bound.
    """
    problem = system.problem
    alone = system.alone()
    totals = [each.sum(axis=0) for each in alone]
    coordinates = informed_coordinates(problem, totals, system.relative)
    relative = [block.root @ block.root for block in system.blocks]
    held = 0 if restricted else len(problem.XX)

    def probe() -> Losses:
        losses, solved = _probe(system, coordinates, alone, replicates, key, tolerance, held)
        means = [loss.mean(replicates.counts[k]) for k, loss in enumerate(losses)]
        covariances = [loss.covariance(replicates.counts[k]) for k, loss in enumerate(losses)]
        matrices = [
            loss.matrix(replicates.counts[k], free) if loss.whole is not None else cone.unpack(means[k], free)
            for k, (loss, free) in enumerate(zip(losses, problem.patterns, strict=True))
        ]
        return Losses(xp.concatenate(means), block_diag(*covariances), matrices, relative, solved)

    old = replicates.found
    found = probe() if old is None else when(~_still_hold(problem, old, relative, tolerance), probe, old)
    replicates = replicates._replace(found=found)

    shares = []
    for k, lost in enumerate(coordinates.parts(found.mean)):
        inverse = coordinates.frames[k].inverse
        totals[k] = totals[k] - inverse @ found.matrices[k] @ inverse
        if structured_spans(problem.rows.terms[k]):
            lost = linalg.eigh(found.matrices[k])[0]
        shares.append(xp.abs(lost).max() / xp.sqrt(problem.terms[k].n_seen))
    # A lagged term's levels depend on each other even where they lose nothing.
    separate = (xp.array(shares).max() <= 1 - SEPARATE) & (not problem.rows.has_lagged)
    probed = Probed(replicates, coordinates, coordinates.slope(totals), found.covariance, separate)
    noise = Noise(found.covariance, partial(refine, problem, probed))
    return Traces(totals, coordinates, separate, alone, None, noise, found.usable)


def _still_hold(
    problem: Problem, old: Losses, relative: Covariances, tolerance: Tolerance
) -> Bool[Array, ""]:
    """Whether finding the losses again would move the estimates by under half of what the solves' tolerance may."""
    changes = []
    for levels, before, now in zip(problem.terms, old.relative, relative, strict=True):
        # No level's total variance is smaller than this, so none has changed by a larger share.
        least = before + xp.eye(len(before)) / xp.trace(levels.ZZ, axis1=1, axis2=2).max()
        whitener = linalg.invert_lower(linalg.cholesky(least))
        changes.append(xp.abs(linalg.eigh(whitener @ (now - before) @ whitener.T)[0]).max())
    # In coordinates a standard error is about √2.
    drift = SENSITIVITY * xp.array(changes).max() * xp.abs(old.mean).max() / 2**0.5
    allowed = tolerance.relative * max(term.n_levels for term in problem.rows.terms) ** 0.5
    return old.usable & (drift < allowed / 2)


def _probe(
    system: System,
    coordinates: Coordinates,
    alone: list[Float[Array, "levels q q"]],
    replicates: Replicates,
    key: Array,
    tolerance: Tolerance,
    held: int,
) -> tuple[list[Loss], Bool[Array, ""]]:
    """Each term's loss, and whether all solves converged.

    The replicates are numbered through all terms. They share one loop, so that a compiled program holds one copy of
    the solve, and they share passes too if all have the same cycle.
    """
    problem = system.problem
    terms = range(len(alone))
    ends = xp.cumsum(replicates.counts)
    starts = ends - replicates.counts
    together = xp.all(replicates.cycle == replicates.cycle[0])

    def signs(k: int, indices: Array, own: Array, turn: Array) -> Float[Array, "levels q columns"]:
        """In each level, a random sign along one random axis. Columns that are not the term's `own` get zeros."""
        levels, q = alone[k].shape[:2]
        indices = indices - starts[k]
        keys = bits(bits(key, k), indices)

        def at(level: Int[Array, "levels columns"]) -> Array:
            words = (bits(keys[None], level) >> 32).astype(int)
            one_level = levels**0.5 * (level == indices[None])
            sizes = xp.where(replicates.counts[k] < levels, 1 - 2 * (words & 1), one_level) * own[None]
            chosen = ((words // 2 + turn) % q)[:, None] == xp.arange(q)[None, :, None]
            return apply(coordinates.frames[k].axes, q**0.5 * sizes[:, None] * chosen)

        return map_levels(at, xp.broadcast_to(xp.arange(levels)[:, None], (levels, len(indices))))

    def loss(k: int, totals: Totals, probe: Array, fits: Array) -> Totals:
        """The `totals`, plus what these probes found."""
        frame = coordinates.frames[k]

        def each(total: Array, alone: Array, probe: Array, fits: Array) -> Array:
            left = apply(frame.axes, times(alone, probe) + fits).mT
            right = apply(frame.inverse, probe).mT
            return total + coordinates.slope_of_outer(k, left, right)

        total, whole = totals
        if whole is not None:
            products = xp.tensordot(times(alone[k], probe) + fits, probe, axes=((0, 2), (0, 2)))
            whole = whole + frame.axes @ products @ frame.inverse
        return map_levels(each, total, alone[k], probe, fits), whole

    def for_term(term: Array, state: tuple[list[Loss], Array]) -> tuple[list[Loss], Array]:
        stop = xp.where(together, ends[-1], ends[term])

        def for_batch(indices: Array, state: tuple[list[Loss], Array]) -> tuple[list[Loss], Array]:
            old, solved = state
            empty = blank(problem, tolerance.relative, held, len(indices))
            own = [(indices >= starts[k]) & (indices < xp.minimum(ends[k], stop)) for k in terms]

            def only(update: Callable[[int], Any], old: list[Any]) -> list[Any]:
                return [when(own[k].any(), partial(update, k), old[k]) for k in terms]

            def for_turn(turn: Array, state: tuple[list[Totals], Array]) -> tuple[list[Totals], Array]:
                probes = only(lambda k: signs(k, indices, own[k], turn), empty.offset)
                result = solve(system, of_effects(system, empty, probes))
                sums = only(lambda k: loss(k, state[0][k], probes[k], result.fits[k]), state[0])
                return sums, state[1] & result.converged.all()

            def add(k: int) -> Loss:
                cycle = replicates.cycle[k]
                total, whole = sums[k]
                return Loss(
                    old[k].sums + xp.einsum("icm->im", total) / cycle,
                    old[k].squares + flat(total).T @ flat(total) / cycle**2,
                    jax.tree.map(lambda before, new: before + new / cycle, old[k].whole, whole),
                )

            none = [
                (
                    zeros((len(each.sums), len(indices), len(each.squares))),
                    jax.tree.map(xp.zeros_like, each.whole),
                )
                for each in old
            ]
            sums, solved = fori_loop(0, replicates.cycle[term] * solved, for_turn, (none, solved))
            return only(add, old), solved

        return in_batches(starts[term], stop, for_batch, state, problem.rows, usual_replicates(problem))

    nothing = [
        Loss(
            xp.zeros((len(levels), m)),
            xp.zeros((m, m)),
            xp.zeros_like(levels[0]) if structured_spans(term) else None,
        )
        for levels, m, term in zip(alone, coordinates.sizes, problem.rows.terms, strict=True)
    ]
    return fori_loop(0, xp.where(together, 1, len(terms)), for_term, (nothing, xp.array(True)))
