"""The solves behind one step of the iterative solver.

The deviance's gradient in a term's relative covariance is `Σ_i (Z_iᵀPZ_i - s_i s_iᵀ/σ²)`, where `s = ZᵀPy`
and P is `V⁻¹`, or REML's projection. The first sum is a trace, so it is estimated by probes: for c with a
random sign in each level, `Σ_i (ZᵀPZc)_i c_iᵀ` has that mean. Its noise comes only from blocks of `ZᵀPZ`
between different levels, which are small in crossed designs and absent for the outer factor of a nested one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxslopes.engine.levels.equations import Equations, Request, Solved, Vector, blank
from jaxslopes.engine.levels.jobs import Job
from jaxslopes.engine.levels.small import apply, outer_sum, times
from jaxslopes.engine.search import cone
from jaxslopes.engine.search.coordinates import Coordinates


class Replicates(NamedTuple):
    """How hard each term is probed."""

    counts: Int[Array, " terms"]  # with as many as it has levels, each is probed alone, which is exact
    cycle: Int[Array, " terms"]  # probes in a replicate: 1, or q, which cancels the noise within levels


class Response(NamedTuple):
    solution: Vector
    scores: list[Float[Array, "levels q 1"]]


class Trace(NamedTuple):
    """Replicates, by level and in these coordinates, of `M_i - Z_iᵀPZ_i`: what the variational gradient overstates."""

    current: Float[Array, "levels m_k"]
    sums: Float[Array, "levels m_k"]
    squares: Float[Array, "m_k m_k"]

    def mean(self, replicates: Array) -> Float[Array, " m_k"]:
        return self.sums.sum(axis=0) / jnp.maximum(replicates, 1)

    def covariance(self, replicates: Array) -> Float[Array, "m_k m_k"]:
        """Of the mean. A block between two levels disturbs both, hence the 2."""
        count = jnp.maximum(replicates, 2)
        scatter = self.squares - self.sums.T @ self.sums / count
        return jnp.where(replicates < len(self.sums), 2 * scatter / (count * (count - 1)), 0)


def response_job(equations: Equations, guess: list[Array], tol: Array) -> Job:
    """GLS and BLUP."""
    sums = [levels.Zy[:, :, None] for levels in equations.problem.terms]
    request = blank(equations.problem, tol)
    rhs = request.rhs._replace(random=[apply(b.root, s) for b, s in zip(equations.blocks, sums, strict=True)])

    def take(tallies: dict[str, Any], index: Array, request: Request, solved: Solved) -> Response:
        return Response(solved.solution, jax.tree.map(jnp.subtract, sums, solved.fits))

    nothing = Response(request.rhs, request.offset)
    return Job(nothing, lambda _, index: index < 1, lambda *_: request._replace(rhs=rhs, guess=guess), take)


def trace_job(
    equations: Equations,
    coordinates: Coordinates,
    k: int,
    local: Array,
    replicates: Replicates,
    key: Array,
    empty: Request,
) -> Job:
    """`local` is each level's `M_i`, the answer if term k were alone. Only the difference is left to chance."""
    (levels, q), axes, free = local.shape[:2], coordinates.frames[k].axes, coordinates.patterns[k]
    count, cycle = replicates.counts[k], replicates.cycle[k]

    def ask(tallies: dict[str, Any], index: Array) -> Request:
        bits = jax.random.bits(jax.random.fold_in(key, index // cycle), (levels,), jnp.uint32).astype(int)
        alone = levels**0.5 * (jnp.arange(levels) == index // cycle)
        signs = jnp.where(count < levels, 1 - 2 * (bits & 1), alone)
        probe = apply(
            axes, (q**0.5 * signs[:, None] * jax.nn.one_hot((bits // 2 + index) % q, q))[:, :, None]
        )
        return _of_effects(equations, empty, {k: probe})

    def take(tallies: dict[str, Any], index: Array, request: Request, solved: Solved) -> Trace:
        tally, probe = tallies[f"trace {k}"], request.offset[k]
        excess = apply(axes, times(local, probe) + solved.fits[k])
        current = (
            tally.current + cone.pack(excess * apply(coordinates.frames[k].inverse, probe).mT, free) / cycle
        )
        done = jnp.where((index + 1) % cycle == 0, current, 0)
        return Trace(current - done, tally.sums + done, tally.squares + done.T @ done)

    table = jnp.zeros((levels, coordinates.sizes[k]))
    nothing = Trace(table, table, jnp.zeros((coordinates.sizes[k],) * 2))
    return Job(nothing, lambda _, index: index < count * cycle, ask, take)


def curvature_job(equations: Equations, coordinates: Coordinates, wanted: Any, empty: Request) -> Job:
    """The average information: `w_aᵀPw_b`, with `w_a = (∂V/∂θ_a) Py`. `wanted(tallies)` can decline it."""
    m = sum(coordinates.sizes)

    def ask(tallies: dict[str, Any], index: Array) -> Request:
        moves = zip(coordinates.move(jax.nn.one_hot(index, m)), tallies["response"].scores, strict=True)
        return _of_effects(equations, empty, dict(enumerate(apply(move, scores) for move, scores in moves)))

    def take(tallies: dict[str, Any], index: Array, request: Request, solved: Solved) -> Array:
        pairs = zip(tallies["response"].scores, solved.fits, strict=True)
        return (
            tallies["curvature"]
            .at[index]
            .set(-coordinates.slope([s[:, :, 0].T @ fits[:, :, 0] for s, fits in pairs]))
        )

    return Job(jnp.zeros((m, m)), lambda tallies, index: (index < m) & wanted(tallies), ask, take)


def observed(coordinates: Coordinates, response: Response) -> Float[Array, " m"]:
    """`Σ_i s_i s_iᵀ`, in these coordinates."""
    return coordinates.slope([outer_sum(scores) for scores in response.scores])


def _of_effects(equations: Equations, empty: Request, effects: dict[int, Array]) -> Request:
    """A request for the response `Σ Z_k effects[k]`, guessing that each term fits its own part alone."""
    offset, guess = list(empty.offset), list(empty.guess)
    for k, table in effects.items():
        offset[k] = table
        guess[k] = equations.blocks[k].spherical(times(equations.problem.terms[k].ZZ, table))
    return empty._replace(offset=offset, guess=guess)
