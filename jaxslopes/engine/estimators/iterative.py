"""ML and REML in time and memory linear in the rows and levels.

Each step solves for the effects, estimates the gradient with seeded probes, and takes a Newton step that
stays positive semidefinite. The same probes serve every step, so the search has a fixed target. It begins
with none, which gives the variational gradient, and adds them until the Monte Carlo error is small.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float

from jaxslopes.engine.blocks import cone, jobs, linalg
from jaxslopes.engine.blocks.chart import Chart, Spread, no_spread
from jaxslopes.engine.blocks.dense import Dense
from jaxslopes.engine.blocks.posterior import information, times
from jaxslopes.engine.blocks.problem import Problem, apply
from jaxslopes.engine.blocks.small import spectral
from jaxslopes.engine.blocks.system import blank, system
from jaxslopes.engine.estimators import probes, scoring
from jaxslopes.engine.estimators.driver import Estimate, State, Status, between, choose, first_state
from jaxslopes.engine.estimators.probes import Effort

# The search stops within this many standard errors of its target for each unit of `tol`.
ERRORS_PER_TOL = 1e4
# Probes start once a variational step is this many standard errors long or less, by the step's number.
WARM_UP = (1, 1, 10, 10, 10, np.inf)
# A step that leaves no more than this share of the way to go is kept, whatever the slope at its end.
CONTRACTION = 0.2
# A term that keeps this share of its information when the others are unknown is nearly independent of them.
SEPARATE = 0.95
# Monte Carlo error is held to this share of a standard error in the mean square, and to this total of squares.
NOISE, TOTAL_NOISE = 0.05, 0.03
# And to this share of a level's total variance, of which a fixed effect's standard error inherits half.
RELATIVE_NOISE = 0.006
MAX_REPLICATES = 1024


class Memory(NamedTuple):
    trial: list[Float[Array, "q q"]]
    gradient: list[Float[Array, "q q"]]  # at the last accepted point; zero if the probes have changed since
    partial: list[Float[Array, "levels q 1"]]  # there, Z_kᵀ × what β and the other terms leave
    effort: Effort
    length: Float[Array, ""]  # of its step, in standard errors
    distance: Float[Array, ""]  # left after that step
    spread: Spread
    noise: Spread


class _Local(NamedTuple):
    """The deviance around the trial point, in the chart."""

    gradient: Float[Array, " m"]
    information: Float[Array, "m m"]
    curvature: Float[Array, "m m"]  # the same, made safer for a step from far away
    expected: Float[Array, " m"]  # the gradient's first part
    log_sigma2_slope: Float[Array, " m"]
    noise: Float[Array, "m m"]  # the gradient's Monte Carlo covariance
    separate: Bool[Array, ""]


def begin(problem: Problem, start: Estimate) -> State:
    count, far, none = len(problem.terms), jnp.array(jnp.inf, float), no_spread(problem.patterns)
    effort, flat = (
        Effort(jnp.zeros(count, int), jnp.ones(count, int)),
        jax.tree.map(jnp.zeros_like, start.relative),
    )
    return first_state(
        problem, start, Memory(start.relative, flat, start.effects, effort, far, far, none, none)
    )


def step(problem: Problem, dense: Dense, state: State, key: Array, tol: Array, restricted: bool) -> State:
    memory = state.memory
    # Once the distance is small, all that is left is to find the effects at the final covariances.
    last = memory.distance < tol
    effort = memory.effort._replace(replicates=jnp.where(last, 0, memory.effort.replicates))
    loose = ERRORS_PER_TOL * tol / max(term.n_levels for term in problem.rows.terms) ** 0.5
    tolerances = jnp.where(last, tol, jnp.where(effort.replicates.any(), loose / 10, 0.1)), loose
    new, partial, chart, local, solved = _survey(problem, dense, memory, effort, key, tolerances, restricted)

    target, move = chart.newton_step(memory.trial, local.gradient, local.curvature)
    length = jnp.sqrt(jnp.abs(move @ local.curvature @ move) / (2 * len(move)))
    root = chart.error_root(target, local.gradient + local.curvature @ move, local.information)
    values, vectors = linalg.eigh(local.noise)
    noise_root = jnp.sqrt(jnp.maximum(values, 0))[:, None] * vectors.T @ root.T @ root / 2
    wanted = _effort(problem, chart, local, effort, root, noise_root, length, state.sweeps)
    changed = jnp.any(jnp.array(wanted) != jnp.array(effort))

    rate = jnp.clip(length / memory.length, jnp.where(local.separate, 0.1, 0.3), 0.95)
    distance = jnp.where(
        changed | ~effort.replicates.any(), jnp.inf, length * rate / (1 - rate) / ERRORS_PER_TOL
    )
    gradient = [
        frame.inverse @ cone.unpack(part, free) @ frame.inverse
        for frame, part, free in zip(chart.frames, chart.parts(local.gradient), chart.patterns, strict=True)
    ]
    # Single probes leave noise within levels, which is no guide where terms are entangled.
    unreliable = ~local.separate & jnp.any(wanted.cycle != effort.cycle)
    accepted = Memory(
        trial=choose(unreliable, memory.trial, target),
        gradient=[jnp.where(changed, 0, matrix) for matrix in gradient],
        partial=partial,
        effort=wanted,
        length=jnp.where(changed, jnp.inf, length),
        distance=distance,
        spread=chart.spread(target, root, local.log_sigma2_slope, jnp.sqrt(2 / problem.df(restricted))),
        noise=chart.spread(target, noise_root, local.log_sigma2_slope, jnp.zeros(())),
    )

    # There is no deviance to compare, but its slope along the last step shows an overshoot.
    came = jax.tree.map(jnp.subtract, memory.trial, state.estimate.relative)
    before, after = (sum(map(jnp.vdot, each, came)) for each in (memory.gradient, gradient))
    overshot = ~last & (before < 0) & (after > -0.5 * before) & (length > CONTRACTION * memory.length)
    back = between(state.estimate.relative, memory.trial, jnp.clip(before / (before - after), 0.2, 0.7))
    return State(
        estimate=choose(overshot, state.estimate, new),
        memory=choose(last, memory, choose(overshot, memory._replace(trial=back), accepted)),
        sweeps=state.sweeps + 1,
        change=jnp.where(last & solved, memory.distance, jnp.maximum(distance, tol)),
        status=jnp.where(solved, state.status, Status.WEAKLY_CONNECTED),
    )


def _survey(
    problem: Problem,
    dense: Dense,
    memory: Memory,
    effort: Effort,
    key: Array,
    tolerances: tuple[Array, Array],
    restricted: bool,
) -> tuple[Estimate, list[Array], Chart, _Local, Bool[Array, ""]]:
    """Makes every solve at the trial point."""
    terms, patterns, df = problem.terms, problem.patterns, problem.df(restricted)
    equations, order = system(problem, dense, memory.trial), range(len(problem.terms))
    alone = [information(levels, block) for levels, block in zip(terms, equations.blocks, strict=True)]
    totals = [each.sum(axis=0) for each in alone]
    chart = Chart(
        [cone.frame(totals[k], terms[k].columns.kept, terms[k].n_seen, patterns[k]) for k in order], patterns
    )

    def lost(tallies: dict[str, Any]) -> list[Array]:
        return [tallies[f"trace {k}"].mean(effort.replicates[k]) for k in order]

    def entangled(tallies: dict[str, Any]) -> Array:
        shares = [
            jnp.abs(part).max() / jnp.sqrt(t.n_seen) for part, t in zip(lost(tallies), terms, strict=True)
        ]
        return jnp.array(shares).max() > 1 - SEPARATE

    probe = blank(problem, tolerances[1], 0 if restricted else len(problem.ols))
    guess = [block.spherical(sums) for block, sums in zip(equations.blocks, memory.partial, strict=True)]
    work = {"response": probes.response_job(equations, guess, tolerances[0])}
    for k in order:
        work[f"trace {k}"] = probes.trace_job(
            equations, chart, k, alone[k], effort, jax.random.fold_in(key, k), probe
        )
    work["curvature"] = probes.curvature_job(equations, chart, entangled, blank(problem, tolerances[1]))
    tallies, solved = jobs.run(equations, work)

    response = tallies["response"]
    effects = [
        apply(block.root, v) for block, v in zip(equations.blocks, response.solution.random, strict=True)
    ]
    # RSS + ‖v‖², written so that an error in the effects enters only squared.
    unexplained = problem.n + sum(
        jnp.vdot(v, v) - jnp.vdot(u, levels.Zy[:, :, None] + s)
        for v, u, s, levels in zip(response.solution.random, effects, response.scores, terms, strict=True)
    )
    sigma2 = unexplained / df
    estimate = Estimate(
        response.solution.fixed, effects, memory.trial, sigma2, df * (1 + jnp.log(2 * jnp.pi * sigma2))
    )

    expected, observed = (
        chart.slope(totals) - jnp.concatenate(lost(tallies)),
        probes.observed(chart, response) / sigma2,
    )
    average = (tallies["curvature"] + tallies["curvature"].T) / (2 * sigma2) - jnp.outer(
        observed, observed
    ) / df
    average = spectral(average, np.ones(average.shape, bool), 1)
    fisher = block_diag(*(scoring.curvature(alone[k], chart.frames[k], df, patterns[k]) for k in order))
    # The average information grows with the ratio of observed to expected, and Fisher's does not.
    ratios = _by_entry(chart, jnp.clip(observed / jnp.maximum(expected, 1e-12), 1e-2, None)) ** -0.5
    separate = ~entangled(tallies)
    local = _Local(
        gradient=expected - observed,
        information=jnp.where(separate, fisher, average),
        curvature=jnp.where(separate, fisher, average * jnp.outer(ratios, ratios)),
        expected=expected,
        log_sigma2_slope=-observed / df,
        noise=block_diag(*(tallies[f"trace {k}"].covariance(effort.replicates[k]) for k in order)),
        separate=separate,
    )
    partial = [s + times(t.ZZ, u) for s, t, u in zip(response.scores, terms, effects, strict=True)]
    return estimate, partial, chart, local, solved


def _by_entry(chart: Chart, vector: Float[Array, " m"]) -> Float[Array, " m"]:
    """For each entry of a covariance, the mean of the vector's values at the two variances that it joins."""
    means = [
        np.sum(basis**2, axis=2) @ np.diagonal(basis, 0, 1, 2).T
        for basis in map(cone.directions, chart.patterns)
    ]
    return block_diag(*means) @ vector


def _effort(
    problem: Problem,
    chart: Chart,
    local: _Local,
    effort: Effort,
    root: Array,
    noise_root: Array,
    length: Array,
    steps: Array,
) -> Effort:
    """The probes for the next step. More are added only near the target, where they are not wasted."""
    levels, widths = np.array([each.Zy.shape for each in problem.terms]).T
    share = jnp.diagonal(root.T @ root @ local.noise) / 4  # squared Monte Carlo errors, in standard errors
    allowed = min(NOISE**2, TOTAL_NOISE / len(share))
    relative = jnp.sum(noise_root**2, axis=0) * _by_entry(chart, local.expected) ** 2 / RELATIVE_NOISE**2
    by_term = zip(chart.parts(share), chart.parts(relative), problem.terms, strict=True)
    excess = jnp.array([jnp.maximum(s.mean() / allowed, r.max() / t.n_seen**2) for s, r, t in by_term])

    # An estimate of the noise from few replicates is itself noisy, where a few directions carry all of it.
    least = jnp.where(local.separate & (levels > 1000), 2, 8)
    more = jnp.where(
        excess > 1, jnp.ceil(1.5 * jnp.minimum(excess, 1e6) * effort.replicates), effort.replicates
    )
    more = jnp.clip(more, least, MAX_REPLICATES).astype(int)
    more = jnp.where(2 * more >= levels, levels, more)
    cycle = jnp.where(~local.separate | (more >= levels), widths, effort.cycle)
    near = length < jnp.maximum(3 * jnp.sqrt(share.mean()), 0.3)
    replicates = jnp.where(near, more, effort.replicates)
    refined = Effort(replicates, jnp.where(near | ~local.separate, cycle, effort.cycle))
    first = Effort(jnp.asarray(np.minimum(2, levels)), jnp.asarray(np.where(levels > 2, 1, widths)))
    warm = length < jnp.array(WARM_UP).at[steps].get(mode="clip")
    return choose(effort.replicates.any(), refined, choose(warm, first, effort))
