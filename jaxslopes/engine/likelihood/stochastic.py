"""The gradient and curvature of the deviance at one point, from the iterative solver's solves."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, apply, block_diag, times, xp
from jaxslopes.engine.levels.conjugate_gradients import solve
from jaxslopes.engine.levels.dense import Dense
from jaxslopes.engine.levels.equations import blank, mixed_model_equations
from jaxslopes.engine.levels.posterior import information
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import outer_sum, spectral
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

    sums = [levels.Zy[:, :, None] for levels in terms]
    request = blank(problem, tolerances[0])
    rhs = request.rhs._replace(
        random=[apply(block.root, s) for block, s in zip(equations.blocks, sums, strict=True)]
    )
    guess = [block.spherical(each) for block, each in zip(equations.blocks, partial, strict=True)]
    response = solve(equations, request._replace(rhs=rhs, guess=guess))
    (beta, spherical), scores = response.solution, jax.tree.map(xp.subtract, sums, response.fits)
    effects = [apply(block.root, v) for block, v in zip(equations.blocks, spherical, strict=True)]
    # RSS + ‖v‖², written so that an error in the effects enters only squared.
    by_term = zip(spherical, effects, sums, scores, strict=True)
    sigma2 = (problem.n + sum(xp.vdot(v, v) - xp.vdot(u, Zy + s) for v, u, Zy, s in by_term)) / df
    estimate = Estimate(beta, effects, relative, sigma2, df * (1 + xp.log(2 * xp.pi * sigma2)))

    held, replicates = (
        0 if restricted else len(problem.ols),
        replicates._replace(counts=replicates.counts * response.converged[0]),
    )
    traces, probed = probes.traces(equations, coordinates, alone, replicates, key, tolerances[1], held)
    lost = [trace.mean(replicates.counts[k]) for k, trace in enumerate(traces)]
    shares = [xp.abs(part).max() / xp.sqrt(levels.n_seen) for part, levels in zip(lost, terms, strict=True)]
    separate = xp.array(shares).max() <= 1 - SEPARATE
    products, curved = probes.average_information(
        equations, coordinates, scores, tolerances[1], ~separate & probed
    )

    expected = coordinates.slope(totals) - xp.concatenate(lost)
    observed = coordinates.slope([outer_sum(each) for each in scores]) / sigma2
    average = (products + products.T) / (2 * sigma2) - xp.outer(observed, observed) / df
    fisher = block_diag(*(scoring.curvature(alone[k], coordinates.frames[k], df, patterns[k]) for k in order))
    derivatives = Derivatives(
        gradient=expected - observed,
        information=xp.where(separate, fisher, spectral(average, np.ones(average.shape, bool), 1)),
        curvature=xp.where(separate, fisher, coordinates.like_fisher(average, observed, expected)),
        expected=expected,
        log_sigma2_slope=-observed / df,
        noise=block_diag(*(trace.covariance(replicates.counts[k]) for k, trace in enumerate(traces))),
        separate=separate,
    )
    partial = [s + times(t.ZZ, u) for s, t, u in zip(scores, terms, effects, strict=True)]
    return estimate, partial, coordinates, derivatives, response.converged[0] & probed & curved
