"""The gradient and curvature of the deviance at one point, from the iterative solver's solves."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float

from jaxslopes.engine.levels import jobs
from jaxslopes.engine.levels.dense import Dense
from jaxslopes.engine.levels.equations import blank, mixed_model_equations
from jaxslopes.engine.levels.posterior import information
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import apply, spectral, times
from jaxslopes.engine.likelihood import probes
from jaxslopes.engine.likelihood.probes import Replicates
from jaxslopes.engine.search import cone, scoring
from jaxslopes.engine.search.coordinates import Coordinates
from jaxslopes.engine.search.driver import Estimate

# A term that keeps this share of its information when the others are unknown is nearly independent of them.
SEPARATE = 0.95


class Derivatives(NamedTuple):
    """The deviance around the trial point, in these coordinates."""

    gradient: Float[Array, " m"]
    information: Float[Array, "m m"]
    curvature: Float[Array, "m m"]  # the same, made safer for a step from far away
    expected: Float[Array, " m"]  # the gradient's first part
    log_sigma2_slope: Float[Array, " m"]
    noise: Float[Array, "m m"]  # the gradient's Monte Carlo covariance
    separate: Bool[Array, ""]


def estimate_derivatives(
    problem: Problem,
    dense: Dense,
    relative: list[Float[Array, "q q"]],
    partial: list[Float[Array, "levels q 1"]],
    replicates: Replicates,
    key: Array,
    tolerances: tuple[Array, Array],
    restricted: bool,
) -> tuple[Estimate, list[Array], Coordinates, Derivatives, Bool[Array, ""]]:
    """`partial` is each `Z_kᵀ` times what β and the other terms leave: a guess going in, and solved coming out.

    `tolerances` are those of the effects and of the probes. The last result says whether all solves converged.
    """
    terms, patterns, df = problem.terms, problem.patterns, problem.df(restricted)
    equations, order = mixed_model_equations(problem, dense, relative), range(len(problem.terms))
    alone = [information(levels, block) for levels, block in zip(terms, equations.blocks, strict=True)]
    totals = [each.sum(axis=0) for each in alone]
    coordinates = Coordinates(
        [cone.frame(totals[k], terms[k].columns.kept, terms[k].n_seen, patterns[k]) for k in order], patterns
    )

    def lost(tallies: dict[str, Any]) -> list[Array]:
        return [tallies[f"trace {k}"].mean(replicates.counts[k]) for k in order]

    def entangled(tallies: dict[str, Any]) -> Array:
        shares = [
            jnp.abs(part).max() / jnp.sqrt(t.n_seen) for part, t in zip(lost(tallies), terms, strict=True)
        ]
        return jnp.array(shares).max() > 1 - SEPARATE

    probe = blank(problem, tolerances[1], 0 if restricted else len(problem.ols))
    guess = [block.spherical(sums) for block, sums in zip(equations.blocks, partial, strict=True)]
    work = {"response": probes.response_job(equations, guess, tolerances[0])}
    for k in order:
        work[f"trace {k}"] = probes.trace_job(
            equations, coordinates, k, alone[k], replicates, jax.random.fold_in(key, k), probe
        )
    work["curvature"] = probes.curvature_job(equations, coordinates, entangled, blank(problem, tolerances[1]))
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
        response.solution.fixed, effects, relative, sigma2, df * (1 + jnp.log(2 * jnp.pi * sigma2))
    )

    expected = coordinates.slope(totals) - jnp.concatenate(lost(tallies))
    observed = probes.observed(coordinates, response) / sigma2
    average = (tallies["curvature"] + tallies["curvature"].T) / (2 * sigma2) - jnp.outer(
        observed, observed
    ) / df
    average = spectral(average, np.ones(average.shape, bool), 1)
    fisher = block_diag(*(scoring.curvature(alone[k], coordinates.frames[k], df, patterns[k]) for k in order))
    # The average information grows with the ratio of observed to expected, and Fisher's does not.
    ratios = coordinates.by_entry(jnp.clip(observed / jnp.maximum(expected, 1e-12), 1e-2, None)) ** -0.5
    separate = ~entangled(tallies)
    local = Derivatives(
        gradient=expected - observed,
        information=jnp.where(separate, fisher, average),
        curvature=jnp.where(separate, fisher, average * jnp.outer(ratios, ratios)),
        expected=expected,
        log_sigma2_slope=-observed / df,
        noise=block_diag(*(tallies[f"trace {k}"].covariance(replicates.counts[k]) for k in order)),
        separate=separate,
    )
    partial = [s + times(t.ZZ, u) for s, t, u in zip(response.scores, terms, effects, strict=True)]
    return estimate, partial, coordinates, local, solved
