"""Exact ML and REML, by Newton steps in the covariances themselves, which land on a boundary or leave it.

Far from the optimum the curvature is the average information, which costs one solve. Near it, or after a step
that failed, it is the exact Hessian, which also gives the variances' standard errors.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, choose, fori_loop, linalg, put, when, xp
from jaxslopes.engine.levels import cholesky
from jaxslopes.engine.levels.cholesky import Gram, Inverse
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import outer_sum, spectral
from jaxslopes.engine.likelihood import deviance, lbfgs, peaks
from jaxslopes.engine.likelihood.deviance import CANCELLED, EPSILON, Point
from jaxslopes.engine.search import cone
from jaxslopes.engine.search.coordinates import Coordinates, Perturbations, no_perturbations
from jaxslopes.engine.search.driver import Estimate, State, Status, between, first_state

# The exact Hessian takes over after a step of fewer standard errors than this, or after this many steps.
NEAR, FAR_STEPS = 1.0, 6
# Fisher's information is found again once its relative error may have grown to this much for each effect,
# within these bounds. Degrees of freedom inherit that error, and it matters less when they are many.
STALE_PER_EFFECT, STALE = 3e-7, (3e-5, 3e-3)
# Its closed form is always used up to the first number of effects, and never beyond the second.
CLOSED = (200, 1500)
# A step multiplies no variance by more than about this.
GROWTH = 100
# L-BFGS gets a turn each time that this many Newton steps have not converged.
PATIENCE = 40
# The search gives up at this relative rounding error, or when the residuals are this share of y's variance.
MAX_ROUNDING, LEAST_RESIDUAL = 1e-4, 1e-20


class Memory(NamedTuple):
    trial: list[Float[Array, "q q"]]
    ceiling: Float[Array, ""]  # the deviance that it must not exceed
    length: Float[Array, ""]  # of the last step, in standard errors
    excess: Float[
        Array, "m m"
    ]  # of Fisher's information over the average; it changes more slowly than either
    drift: Float[Array, ""]  # the relative distance travelled since that was found
    exact: Bool[Array, ""]  # whether the exact Hessian is in use
    bent: Bool[Array, ""]  # whether the trial was reached along a boundary
    sampling: Perturbations
    peak: peaks.Peak


def begin(problem: Problem, start: Estimate) -> State:
    sampling, far = no_perturbations(problem.patterns), xp.array(np.inf, float)
    excess = xp.zeros((len(sampling.sigma2) - 1,) * 2)
    no = xp.array(False)
    memory = Memory(start.relative, far, far, excess, far, no, no, sampling, peaks.none(start))
    return first_state(problem, start, memory)


def step(problem: Problem, gram: Gram, state: State, tol: Array, restricted: bool) -> State:
    memory = state.memory
    point = deviance.evaluate(problem, gram, memory.trial, restricted)
    # The relative errors of σ² and of the pivots, whose effects add up over the rows and the levels.
    sigma2 = point.estimate.sigma2
    in_sigma2 = 20 * EPSILON * (1 / xp.maximum(sigma2, CANCELLED) + 1 / xp.sqrt(sigma2 * problem.n))
    count = sum(problem.rows.sizes) ** 0.5
    noise = in_sigma2 * problem.n + 10 * count * point.rounding
    # Part of a step along a boundary would cut across it. So go back, and take a step as if from afar.
    shorter = memory._replace(
        trial=between(state.estimate.relative, memory.trial, xp.where(memory.bent, 0, 0.25)),
        length=xp.where(memory.bent, np.inf, memory.length),
        exact=xp.array(True),
        bent=xp.array(False),
    )
    state = state._replace(sweeps=state.sweeps + 1)
    state = when(
        point.estimate.deviance <= memory.ceiling + xp.minimum(noise, 0.1),
        lambda: _newton(problem, gram, state, point, count * (in_sigma2 + point.rounding), restricted),
        state._replace(memory=shorter),
    )

    best, memory, done = state.estimate, state.memory, state.change < tol
    stalled = (state.sweeps % PATIENCE == 0) & ~done
    trial = when(stalled, lambda: lbfgs.climb(problem, gram, best.relative, restricted), memory.trial)
    peak = when(done, lambda: peaks.compare(problem, gram, best, memory.peak, restricted), memory.peak)
    leave = done & peak.wanted
    memory = memory._replace(trial=trial, peak=peak, drift=xp.where(stalled, np.inf, memory.drift))
    anew = begin(problem, best._replace(relative=peak.target)).memory._replace(peak=peak)
    return state._replace(memory=choose(leave, anew, memory), change=xp.where(leave, np.inf, state.change))


def _newton(
    problem: Problem, gram: Gram, state: State, point: Point, noise: Array, restricted: bool
) -> State:
    memory, new, df = state.memory, point.estimate, problem.df(restricted)
    coordinates = frames_at(problem, new.relative)
    counts = _counts(problem, coordinates)
    inverse, moves = cholesky.invert(point.factor), coordinates.move(xp.eye(len(counts)))
    expected = coordinates.slope(deviance.expected(point, inverse, restricted))
    observed = coordinates.slope([outer_sum(scores) for scores in point.scores]) / new.sigma2
    average, profile = deviance.average_information(point, moves), xp.outer(observed, observed) / df

    exact = memory.exact | (memory.length < NEAR) | (state.sweeps > FAR_STEPS)
    error = memory.drift * (xp.abs(memory.excess).max() + 4 / counts.min())
    stale = exact & ~(error < np.clip(STALE_PER_EFFECT * sum(problem.rows.sizes), *STALE))
    width = xp.clip(xp.sqrt(noise), 1e-6, 1e-3)

    def fresh() -> Array:
        return (
            fisher_information(problem, gram, point, inverse, coordinates, expected, width, restricted)
            - average
        )

    excess = when(stale, fresh, memory.excess)
    hessian, gradient = average - excess - profile, expected - observed
    # Where a variance is far too small, a step with the Hessian only raises it by half.
    fisher = average + excess - xp.outer(expected, expected) / df
    near = coordinates.along_boundary(new.relative, gradient, hessian)
    slope, curvature = choose(memory.length < NEAR, near, (gradient, fisher))
    values, vectors = linalg.eigh(curvature)
    far = coordinates.like_fisher(average - profile, observed, expected)
    curvature = choose(exact, vectors * xp.abs(values)[None] @ vectors.T, far)
    target, move = coordinates.newton_step(new.relative, slope, curvature)
    length, reach = xp.sqrt(xp.abs(move @ curvature @ move) / 2), xp.abs(move / counts).max()

    trial = between(new.relative, target, xp.minimum(1, GROWTH / reach))
    root = coordinates.error_root(new.relative, gradient, hessian)
    memory = memory._replace(
        trial=[xp.where(np.eye(len(m), dtype=bool) & (m < 0), 0, m) for m in trial],  # despite rounding
        ceiling=new.deviance,
        length=length,
        excess=excess,
        drift=xp.where(stale, 0, memory.drift) + reach,
        exact=exact,
        bent=xp.any(slope != gradient),
        sampling=coordinates.perturbations(new.relative, root, -observed / df, xp.sqrt(2 / df)),
    )
    lost = (point.rounding > MAX_ROUNDING) | (new.sigma2 < LEAST_RESIDUAL)
    change = xp.where(exact & ~lost, xp.maximum(length - 3 * noise, 0), xp.maximum(length, 1))
    return State(new, memory, state.sweeps, change, xp.where(lost, Status.LITTLE_RESIDUAL, state.status))


def fisher_information(
    problem: Problem,
    gram: Gram,
    point: Point,
    inverse: Inverse,
    coordinates: Coordinates,
    expected: Float[Array, " m"],
    width: Float[Array, ""],
    restricted: bool,
) -> Float[Array, "m m"]:
    """`tr(PV_aPV_b)`, the fall in the gradient's first part. For large eliminated terms, its closed form costs
    more than a difference, which has this relative `width`."""
    owner, sparsity = np.repeat(np.arange(len(coordinates.sizes)), coordinates.sizes), gram.sparsity
    eliminated = np.isin(owner, sparsity.order[: len(sparsity.edges)])
    moves = coordinates.move(xp.eye(len(owner)))
    if sparsity.starts[-1] <= min(CLOSED[0] + eliminated.sum() * sparsity.d / 2, CLOSED[1]):
        return deviance.dense_fisher(point, inverse, moves, restricted, 0)
    directions, widths = coordinates.inward_directions()[eliminated], width * _counts(problem, coordinates)

    def difference(index: Array, rows: Array) -> Array:
        move = xp.asarray(directions)[index] * widths
        moved = jax.tree.map(xp.add, point.estimate.relative, coordinates.move(move))
        there = deviance.evaluate(problem, gram, moved, restricted)
        slope = coordinates.slope(deviance.expected(there, cholesky.invert(there.factor), restricted))
        return put(rows, index, expected - slope)

    rows = fori_loop(0, len(directions), difference, xp.zeros(directions.shape))
    rows = np.linalg.pinv(directions) @ rows / widths[:, None]
    own = np.outer(eliminated, eliminated)
    dense = deviance.dense_fisher(point, inverse, moves, restricted, len(sparsity.edges))
    return (rows + rows.T) / (1 + own) + dense


def frames_at(problem: Problem, relative: list[Float[Array, "q q"]]) -> Coordinates:
    return Coordinates([_frame(problem, k, each) for k, each in enumerate(relative)], problem.patterns)


def _counts(problem: Problem, coordinates: Coordinates) -> Float[Array, " m"]:
    """The length, in coordinates, of a move that doubles a variance."""
    return xp.concatenate(
        [xp.full(n, t.n_seen**0.5) for n, t in zip(coordinates.sizes, problem.terms, strict=True)]
    )


def _frame(problem: Problem, k: int, relative: Float[Array, "q q"]) -> cone.Frame:
    """As if the term were alone and balanced."""
    count, free = problem.terms[k].n_seen, problem.patterns[k]
    variance = (relative + xp.eye(len(free)) * count / problem.n) / xp.sqrt(count)
    return cone.Frame(spectral(variance, free, 0.5), spectral(variance, free, -0.5))
