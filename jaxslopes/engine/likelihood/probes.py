"""The solves behind one step of the iterative solver.

The deviance's gradient in a term's relative covariance is `Σ_i (Z_iᵀPZ_i - s_i s_iᵀ/σ²)`, where `s = ZᵀPy`
and P is `V⁻¹`, or REML's projection. The first sum is a trace, so it is estimated by probes: for c with a
random sign in each level, `Σ_i (ZᵀPZc)_i c_iᵀ` has that mean. Its noise comes only from blocks of `ZᵀPZ`
between different levels, which are small in crossed designs and absent for the outer factor of a nested one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslopes.engine.backend import Array, apply, fori_loop, in_batches, put, times, when, xp
from jaxslopes.engine.levels.conjugate_gradients import solve
from jaxslopes.engine.levels.equations import Equations, Request, blank
from jaxslopes.engine.levels.small import flat
from jaxslopes.engine.rows.noise import bits
from jaxslopes.engine.search import cone
from jaxslopes.engine.search.coordinates import Coordinates


class Replicates(NamedTuple):
    """How hard each term is probed."""

    counts: Int[Array, " terms"]  # with as many as it has levels, each is probed alone, which is exact
    cycle: Int[Array, " terms"]  # probes in a replicate: 1, or q, which cancels the noise within levels


class Trace(NamedTuple):
    """Replicates, by level and in coordinates, of `M_i - Z_iᵀPZ_i`: what the variational gradient overstates."""

    sums: Float[Array, "levels m_k"]
    squares: Float[Array, "m_k m_k"]

    def mean(self, replicates: Array) -> Float[Array, " m_k"]:
        return self.sums.sum(axis=0) / xp.maximum(replicates, 1)

    def covariance(self, replicates: Array) -> Float[Array, "m_k m_k"]:
        """Of the mean. A block between two levels disturbs both, hence the 2."""
        count = xp.maximum(replicates, 2)
        scatter = self.squares - self.sums.T @ self.sums / count
        return xp.where(replicates < len(self.sums), 2 * scatter / (count * (count - 1)), 0)


def traces(
    equations: Equations,
    coordinates: Coordinates,
    alone: list[Array],
    replicates: Replicates,
    key: Array,
    tol: Array,
    held: int,
) -> tuple[list[Trace], Bool[Array, ""]]:
    """`alone` is each level's `M_i`, the answer if its term were alone. Only the difference is left to chance.

    Also returns whether all solves converged.
    """
    problem, terms = equations.problem, range(len(alone))

    def probe(k: int, indices: Array, turn: Array) -> Float[Array, "levels q columns"]:
        (levels, q), level = alone[k].shape[:2], xp.arange(len(alone[k]))[:, None]
        words = (bits(bits(bits(key, k), indices)[None], level) >> 32).astype(int)
        signs = xp.where(
            replicates.counts[k] < levels, 1 - 2 * (words & 1), levels**0.5 * (level == indices[None])
        )
        chosen = ((words // 2 + turn) % q)[:, None] == xp.arange(q)[None, :, None]
        return apply(coordinates.frames[k].axes, q**0.5 * signs[:, None] * chosen)

    def excess(k: int, probe: Array, fits: Array) -> Float[Array, "levels columns m_k"]:
        frame = coordinates.frames[k]
        left, right = apply(frame.axes, times(alone[k], probe) + fits).mT, apply(frame.inverse, probe).mT
        return cone.pack(left[:, :, :, None] * right[:, :, None, :], coordinates.patterns[k])

    def for_term(term: Array, state: tuple[list[Trace], Array]) -> tuple[list[Trace], Array]:
        def only(update: Callable[[int], Any], old: list[Any]) -> list[Any]:
            return [when(term == k, partial(update, k), old[k]) for k in terms]

        def for_batch(indices: Array, state: tuple[list[Trace], Array]) -> tuple[list[Trace], Array]:
            empty, (old, solved) = blank(problem, tol, held, len(indices)), state

            def for_turn(turn: Array, state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
                probes = only(lambda k: probe(k, indices, turn), empty.offset)
                result = solve(equations, _of_effects(equations, empty, probes))
                sums = only(lambda k: state[0][k] + excess(k, probes[k], result.fits[k]), state[0])
                return sums, state[1] & result.converged.all()

            def add(k: int) -> Trace:
                new = sums[k] / replicates.cycle[k]
                return Trace(old[k].sums + new.sum(axis=1), old[k].squares + flat(new).T @ flat(new))

            zeros = [xp.zeros((len(each.sums), len(indices), len(each.squares))) for each in old]
            sums, solved = fori_loop(0, replicates.cycle[term] * solved, for_turn, (zeros, solved))
            return only(add, old), solved

        return in_batches(0, replicates.counts[term], for_batch, state, problem.rows)

    nothing = [
        Trace(xp.zeros((len(each), m)), xp.zeros((m, m)))
        for each, m in zip(alone, coordinates.sizes, strict=True)
    ]
    return fori_loop(0, len(terms), for_term, (nothing, xp.array(True)))


def average_information(
    equations: Equations, coordinates: Coordinates, scores: list[Array], tol: Array, wanted: Bool[Array, ""]
) -> tuple[Float[Array, "m m"], Bool[Array, ""]]:
    """`w_aᵀPw_b`, with `w_a = (∂V/∂θ_a) Py`, or zeros unless `wanted`; and whether all solves converged."""
    m, problem = sum(coordinates.sizes), equations.problem

    def step(indices: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        moves = zip(coordinates.move(xp.eye(m)[indices]), scores, strict=True)
        effects = [xp.tensordot(s[:, :, 0], move.T, axes=1) for move, s in moves]
        solved = solve(equations, _of_effects(equations, blank(problem, tol, columns=len(indices)), effects))
        pairs = zip(scores, solved.fits, strict=True)
        rows = coordinates.slope([xp.tensordot(s[:, :, 0], fits, axes=(0, 0)).T for s, fits in pairs])
        return put(state[0], indices, -rows), state[1] & solved.converged.all()

    return in_batches(0, m * wanted.astype(int), step, (xp.zeros((m, m)), xp.array(True)), problem.rows)


def _of_effects(equations: Equations, empty: Request, effects: list[Array]) -> Request:
    """A request for the response `Σ Z_k effects[k]`, guessing that each term fits its own part alone."""
    guess = list(empty.guess)
    for k in equations.rest:
        guess[k] = equations.blocks[k].spherical(times(equations.problem.terms[k].ZZ, effects[k]))
    return empty._replace(offset=effects, guess=guess)
