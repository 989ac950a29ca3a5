"""ML and REML in time and memory linear in the rows and levels.

Each step solves for the effects, estimates the gradient with seeded probes, and takes a Newton step that
stays positive semidefinite. The same probes serve every step, so the search has a fixed target. It begins
with none, which gives the variational gradient, and adds them until the Monte Carlo error is small.
"""

from typing import NamedTuple

import jax
from jaxtyping import Float

from jaxslopes.engine.backend import Array, choose, linalg, xp
from jaxslopes.engine.levels.dense import Dense
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.likelihood.probes import Replicates
from jaxslopes.engine.likelihood.replicates import next_replicates
from jaxslopes.engine.likelihood.stochastic import estimate_derivatives
from jaxslopes.engine.rows.noise import bits
from jaxslopes.engine.search import cone
from jaxslopes.engine.search.coordinates import Perturbations, no_perturbations
from jaxslopes.engine.search.driver import Estimate, State, Status, between, first_state

# The search stops within this many standard errors of its target for each unit of `tol`.
ERRORS_PER_TOL = 1e4
# A step that leaves no more than this share of the way to go is kept, whatever the slope at its end.
CONTRACTION = 0.2


class Memory(NamedTuple):
    trial: list[Float[Array, "q q"]]
    gradient: list[Float[Array, "q q"]]  # at the last accepted point; zero if the probes have changed since
    partial: list[Float[Array, "levels q 1"]]  # there, Z_kᵀ × what β and the other terms leave
    replicates: Replicates
    length: Float[Array, ""]  # of its step, in standard errors
    distance: Float[Array, ""]  # left after that step
    sampling: Perturbations
    noise: Perturbations


def begin(problem: Problem, start: Estimate) -> State:
    count, far, none = len(problem.terms), xp.array(xp.inf, float), no_perturbations(problem.patterns)
    replicates = Replicates(xp.zeros(count, int), xp.ones(count, int))
    flat = jax.tree.map(xp.zeros_like, start.relative)
    return first_state(
        problem, start, Memory(start.relative, flat, start.effects, replicates, far, far, none, none)
    )


def step(problem: Problem, dense: Dense, state: State, seed: Array, tol: Array, restricted: bool) -> State:
    memory = state.memory
    # Once the distance is small, all that is left is to find the effects at the final covariances.
    last = memory.distance < tol
    replicates = memory.replicates._replace(counts=xp.where(last, 0, memory.replicates.counts))
    loose = ERRORS_PER_TOL * tol / max(term.n_levels for term in problem.rows.terms) ** 0.5
    tolerances = xp.where(last, tol, xp.where(replicates.counts.any(), loose / 10, 0.1)), loose
    new, partial, coordinates, local, solved = estimate_derivatives(
        problem, dense, memory.trial, memory.partial, replicates, bits(seed, 0), tolerances, restricted
    )

    target, move = coordinates.newton_step(memory.trial, local.gradient, local.curvature)
    length = xp.sqrt(xp.abs(move @ local.curvature @ move) / (2 * len(move)))
    root = coordinates.error_root(target, local.gradient + local.curvature @ move, local.information)
    values, vectors = linalg.eigh(local.noise)
    noise_root = xp.sqrt(xp.maximum(values, 0))[:, None] * vectors.T @ root.T @ root / 2
    wanted = next_replicates(problem, coordinates, local, replicates, root, noise_root, length, state.sweeps)
    changed = xp.any(xp.array(wanted) != xp.array(replicates))

    rate = xp.clip(length / memory.length, xp.where(local.separate, 0.1, 0.3), 0.95)
    distance = xp.where(
        changed | ~replicates.counts.any(), xp.inf, length * rate / (1 - rate) / ERRORS_PER_TOL
    )
    gradient = [
        frame.inverse @ cone.unpack(part, free) @ frame.inverse
        for frame, part, free in zip(
            coordinates.frames, coordinates.parts(local.gradient), coordinates.patterns, strict=True
        )
    ]
    # Single probes leave noise within levels, which is no guide where terms are entangled.
    unreliable = ~local.separate & xp.any(wanted.cycle != replicates.cycle)
    accepted = Memory(
        trial=choose(unreliable, memory.trial, target),
        gradient=[xp.where(changed, 0, matrix) for matrix in gradient],
        partial=partial,
        replicates=wanted,
        length=xp.where(changed, xp.inf, length),
        distance=distance,
        sampling=coordinates.perturbations(
            target, root, local.log_sigma2_slope, xp.sqrt(2 / problem.df(restricted))
        ),
        noise=coordinates.perturbations(target, noise_root, local.log_sigma2_slope, xp.zeros(())),
    )

    # There is no deviance to compare, but its slope along the last step shows an overshoot.
    came = jax.tree.map(xp.subtract, memory.trial, state.estimate.relative)
    before, after = (sum(map(xp.vdot, each, came)) for each in (memory.gradient, gradient))
    overshot = ~last & (before < 0) & (after > -0.5 * before) & (length > CONTRACTION * memory.length)
    back = between(state.estimate.relative, memory.trial, xp.clip(before / (before - after), 0.2, 0.7))
    return State(
        estimate=choose(overshot, state.estimate, new),
        memory=choose(last, memory, choose(overshot, memory._replace(trial=back), accepted)),
        sweeps=state.sweeps + 1,
        change=xp.where(last & solved, memory.distance, xp.maximum(distance, tol)),
        status=xp.where(solved, state.status, Status.WEAKLY_CONNECTED),
    )
