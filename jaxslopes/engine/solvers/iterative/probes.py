"""Hutchinson's estimate of each term's `Σ_i Z_iᵀPZ_i`, where P is `V⁻¹`, or REML's projection.

For c with a random sign in each level, `Σ_i (ZᵀPZc)_i c_iᵀ` has that mean. Its noise comes only from blocks of
`ZᵀPZ` between different levels, which are small in crossed designs and absent for the outer factor of a nested one.
The same probes serve every step of a search, so that it has a fixed target.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, apply, block_diag, fori_loop, in_batches, times, when, xp
from jaxslopes.engine.covariances import cone
from jaxslopes.engine.covariances.coordinates import Coordinates
from jaxslopes.engine.covariances.gradient import informed_coordinates
from jaxslopes.engine.levels.small import flat
from jaxslopes.engine.rows.noise import bits
from jaxslopes.engine.solvers.interface import Noise, Tolerance, Traces
from jaxslopes.engine.solvers.iterative.conjugate_gradients import solve
from jaxslopes.engine.solvers.iterative.replicates import Probed, Replicates, refine, usual_replicates
from jaxslopes.engine.solvers.iterative.system import System, blank, of_effects

# A term that keeps this share of its information when the others are unknown is nearly independent of them.
SEPARATE = 0.95


class Loss(NamedTuple):
    """Replicates, by level and in coordinates, of `M_i - Z_iᵀPZ_i`, where `M_i` is the answer for a term alone."""

    sums: Float[Array, "levels m_k"]
    squares: Float[Array, "m_k m_k"]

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
    coordinates = informed_coordinates(problem, totals)
    held = 0 if restricted else len(problem.XX)
    losses, solved = _probe(system, coordinates, alone, replicates, key, tolerance, held)

    shares = []
    for k, (frame, free) in enumerate(zip(coordinates.frames, coordinates.patterns, strict=True)):
        lost = losses[k].mean(replicates.counts[k])
        totals[k] = totals[k] - frame.inverse @ cone.unpack(lost, free) @ frame.inverse
        shares.append(xp.abs(lost).max() / xp.sqrt(problem.terms[k].n_seen))
    separate = xp.array(shares).max() <= 1 - SEPARATE
    covariance = block_diag(*(loss.covariance(replicates.counts[k]) for k, loss in enumerate(losses)))
    probed = Probed(replicates, coordinates, coordinates.slope(totals), covariance, separate)
    noise = Noise(covariance, partial(refine, problem, probed))
    return Traces(totals, coordinates, separate, alone, None, noise, solved)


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

    The terms share one loop, so that a compiled program holds one copy of the solve.
    """
    problem = system.problem
    terms = range(len(alone))

    def signs(k: int, indices: Array, turn: Array) -> Float[Array, "levels q columns"]:
        """In each level, a random sign along one random axis. An index past the last gets zeros."""
        levels, q = alone[k].shape[:2]
        level = xp.arange(levels)[:, None]
        words = (bits(bits(bits(key, k), indices)[None], level) >> 32).astype(int)
        one_level = levels**0.5 * (level == indices[None])
        sizes = xp.where(replicates.counts[k] < levels, 1 - 2 * (words & 1), one_level)
        sizes = sizes * (indices < replicates.counts[k])[None]
        chosen = ((words // 2 + turn) % q)[:, None] == xp.arange(q)[None, :, None]
        return apply(coordinates.frames[k].axes, q**0.5 * sizes[:, None] * chosen)

    def loss(k: int, probe: Array, fits: Array) -> Float[Array, "levels columns m_k"]:
        frame = coordinates.frames[k]
        left = apply(frame.axes, times(alone[k], probe) + fits).mT
        right = apply(frame.inverse, probe).mT
        return cone.pack(left[:, :, :, None] * right[:, :, None, :], coordinates.patterns[k])

    def for_term(term: Array, state: tuple[list[Loss], Array]) -> tuple[list[Loss], Array]:
        def only(update: Callable[[int], Any], old: list[Any]) -> list[Any]:
            return [when(term == k, partial(update, k), old[k]) for k in terms]

        def for_batch(indices: Array, state: tuple[list[Loss], Array]) -> tuple[list[Loss], Array]:
            old, solved = state
            empty = blank(problem, tolerance.relative, held, len(indices))

            def for_turn(turn: Array, state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
                probes = only(lambda k: signs(k, indices, turn), empty.offset)
                result = solve(system, of_effects(system, empty, probes))
                sums = only(lambda k: state[0][k] + loss(k, probes[k], result.fits[k]), state[0])
                return sums, state[1] & result.converged.all()

            def add(k: int) -> Loss:
                new = sums[k] / replicates.cycle[k]
                return Loss(old[k].sums + new.sum(axis=1), old[k].squares + flat(new).T @ flat(new))

            zeros = [xp.zeros((len(each.sums), len(indices), len(each.squares))) for each in old]
            sums, solved = fori_loop(0, replicates.cycle[term] * solved, for_turn, (zeros, solved))
            return only(add, old), solved

        return in_batches(
            0, replicates.counts[term], for_batch, state, problem.rows, usual_replicates(problem)
        )

    by_term = zip(alone, coordinates.sizes, strict=True)
    nothing = [Loss(xp.zeros((len(levels), m)), xp.zeros((m, m))) for levels, m in by_term]
    return fori_loop(0, len(terms), for_term, (nothing, xp.array(True)))
