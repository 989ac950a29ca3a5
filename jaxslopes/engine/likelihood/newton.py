"""ML and REML, by Newton steps in the covariances themselves, which land on a boundary or leave it.

The search uses whatever the solver can give.

- If it has the deviance, a step must not raise it. L-BFGS can then take over from a search that stalls, and a scan
  can look for a second peak. Otherwise the slope at the end of a step must not show an overshoot.
- If it has Fisher's information, the Hessian is exact, and a step's length is the distance that was left. Otherwise
  that distance is extrapolated from how quickly the steps shrink.
- If its traces are noisy, probes are added until their error is small beside the sampling error.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, choose, linalg, when, xp
from jaxslopes.engine.covariances import structured
from jaxslopes.engine.covariances.coordinates import Perturbations, no_perturbations
from jaxslopes.engine.covariances.gradient import doublings
from jaxslopes.engine.levels.whiten import ILL_CONDITIONED
from jaxslopes.engine.likelihood import information, peaks, rescue, residual_steps
from jaxslopes.engine.likelihood.deviance import Objective, Point
from jaxslopes.engine.likelihood.information import Excess
from jaxslopes.engine.likelihood.residual_steps import ResidualMemory
from jaxslopes.engine.search.driver import Estimate, State, Status, first_state
from jaxslopes.engine.solvers.interface import Covariances, Effects, Tables, Tolerance, Traces

EPSILON = 2.0**-52
# A step multiplies no variance by more than about this.
GROWTH = 100
# A step that leaves no more than this share of the way to go is kept, whatever the slope at its end.
CONTRACTION = 0.2
# Where the deviance is known, L-BFGS gets a turn each time that this many Newton steps have not converged.
PATIENCE = 40
# It does not get the first if a step is still this many standard errors long. The search is then on its way down a
# long valley, which it follows in fewer evaluations than L-BFGS would.
STRIDE = 0.05
# The search gives up at this relative rounding error.
MAX_ROUNDING = 1e-4
# Beside an exact determinant, a σ² under this share of y's variance is summed from the rows, and so loses no more digits.
SUMMED = 1e-4
# Rows that are whitened anew at each step are summed anew, which leaves up to this relative error in y's variance.
IN_SCALE = 10 * EPSILON / ILL_CONDITIONED**2
# While the probes are too few to show where the optimum is, the effects need only this relative accuracy.
ROUGH = 0.1


class Step(NamedTuple):
    """The step from the last accepted point to the trial."""

    ceiling: Float[Array, ""]  # the deviance at its start
    gradient: Covariances  # there; zero if the probes have changed since
    length: Float[Array, ""]  # in standard errors
    distance: Float[Array, ""]  # what is expected to be left at its end, on the scale of `tol`
    on_boundary: Bool[Array, ""]  # whether it keeps to one


class NewtonMemory(NamedTuple):
    """What this search keeps beside the estimate, which is the last point that it accepted."""

    trial: Covariances
    step: Step
    scores: Tables  # at the last accepted point, from which a solve starts
    probes: Any
    rough: Bool[Array, ""]  # as in `Refinement`
    excess: Excess
    sampling: Perturbations
    noise: Perturbations | None  # Monte Carlo error, if the solver has probes
    peak: peaks.Peak
    residuals: ResidualMemory | None  # if they have parameters


def begin(objective: Objective, start: Estimate) -> State:
    far = xp.array(np.inf, float)
    none = no_perturbations(objective.problem)
    probes = objective.solver.first_probes(objective.problem)
    m = len(none.sigma2) - 1
    memory = NewtonMemory(
        trial=start.relative,
        step=Step(far, jax.tree.map(xp.zeros_like, start.relative), far, far, xp.array(False)),
        scores=start.effects,
        probes=probes,
        rough=xp.array(True),
        excess=information.no_excess(m),
        sampling=none if start.residuals is None else residual_steps.widened(none, len(start.residuals)),
        noise=None if probes is None else none,
        peak=peaks.none(start),
        residuals=None if start.residuals is None else residual_steps.begin(start.residuals, m),
    )
    return first_state(objective.problem, start, memory)


def step(objective: Objective, key: Array, tol: Array, state: State) -> State:
    """Solves the equations at the trial, and then either steps on from it or goes back."""
    memory = state.memory
    if memory.residuals:
        objective = objective.moved(memory.residuals.trial)
    # Once the distance is small, all that is left is to find the effects at the final covariances.
    arrived = memory.step.distance < tol
    most_levels = max(term.n_levels for term in objective.problem.rows.terms)
    # A relative error of this size in the effects moves the estimates by about as much as `tol` allows.
    loose = objective.solver.limits.errors_per_tol * tol / most_levels**0.5
    accuracy = xp.where(arrived, tol, xp.where(memory.rough, ROUGH, loose / 10))
    trial = structured.onto(objective.problem, memory.trial)
    point = objective.at(trial, Effects(state.estimate.effects, memory.scores), Tolerance(accuracy))

    state = state._replace(sweeps=state.sweeps + 1)
    ended = state._replace(
        estimate=point.estimate,
        change=xp.where(point.converged, memory.step.distance, tol),
        status=xp.where(point.converged, state.status, Status.WEAKLY_CONNECTED),
    )
    ends = arrived | xp.logical_not(point.converged)
    rose = _rose(objective, point, memory.step.ceiling)
    otherwise = choose(ends, ended, _shortened(objective, state))
    state = when(
        ~ends & ~rose, lambda: _advance(objective, state, point, key, Tolerance(loose), tol), otherwise
    )
    return state if point.rounding is None else _look_further(objective, state, tol)


def _advance(
    objective: Objective, state: State, point: Point, key: Array, loose: Tolerance, tol: Array
) -> State:
    """Accepts the trial and takes a Newton step from it, unless its slope shows that it went too far."""
    memory, new = state.memory, point.estimate
    traces = point.equations.traces(objective.restricted, memory.probes, key, loose)
    gradient = point.gradient(traces)
    coordinates = traces.coordinates.facing(gradient.matrices, gradient)
    traces = traces._replace(coordinates=coordinates)
    expected, observed = map(coordinates.slope, gradient)
    block = memory.residuals and residual_steps.block(objective, point, traces, memory.residuals, key, loose)
    block = block and residual_steps.for_step(
        objective, point, traces, block, memory.step.length, state.sweeps
    )
    eliminated = block and block.eliminated()
    model, solved = information.first_model(objective, point, traces, expected, observed, loose, eliminated)
    rounding = _rounding(objective, point)[1]
    excess = memory.excess
    if traces.fisher:
        model, excess = information.exact_model(
            objective,
            point,
            traces,
            model,
            expected,
            excess,
            memory.step.length,
            state.sweeps,
            rounding,
            eliminated,
        )

    target, move = coordinates.newton_step(new.relative, model.gradient, model.curvature)
    length = xp.sqrt(xp.abs(move @ model.curvature @ move) / 2)
    growth = xp.abs(move / doublings(objective.problem, coordinates)).max()
    share = xp.minimum(1, GROWTH / growth)
    slope = expected - observed
    if block:
        stride = block.stride(move, share, growth)
        share, length = stride.share, xp.hypot(length, stride.length)
        slope = slope - eliminated.gradient
        solved = solved & block.converged
    trial = structured.part_way(objective.problem, new.relative, target, share)
    on_boundary = xp.any(model.gradient != slope)
    distance = (
        xp.array(np.inf, float) if traces.fisher else _extrapolated(objective, traces, length, memory.step)
    )

    # σ² is profiled, so its logarithm follows the covariances with this slope. It has an error of its own too.
    sigma2_slope = -observed / objective.scale_df
    # With the exact Hessian the search may stop here. Otherwise it stops only at the end of a step.
    final = new.relative if traces.fisher else target
    final_gradient = slope + (0 if traces.fisher else model.curvature @ move)
    sampling = coordinates.error_root(final, final_gradient, model.hessian)
    accepted = memory._replace(
        trial=[xp.where(np.eye(len(m), dtype=bool) & (m < 0), 0, m) for m in trial],  # despite rounding
        step=Step(new.deviance, gradient.matrices, length, distance, on_boundary),
        scores=point.scores,
        excess=excess._replace(drift=excess.drift + growth),
        sampling=coordinates.perturbations(final, sampling, sigma2_slope, xp.sqrt(2 / objective.scale_df)),
    )
    if block:
        accepted = accepted._replace(
            residuals=stride.memory,
            excess=accepted.excess._replace(drift=accepted.excess.drift + stride.longest),
            sampling=block.perturbations(accepted.sampling, sampling, final, objective.scale_df),
        )
    if traces.noise:
        accepted = _refined(state, accepted, traces, sampling, sigma2_slope)

    change = xp.maximum(accepted.step.distance, tol)
    if traces.fisher:
        exact = excess.in_use & block.is_exact if block else excess.in_use
        change = xp.where(exact, xp.maximum(length - 3 * rounding, 0), xp.maximum(length, 1))
    status = xp.where(traces.converged & solved, state.status, Status.WEAKLY_CONNECTED)
    if block:
        status = xp.where(
            residual_steps.is_degenerate(objective, state.sweeps), Status.SINGULAR_RESIDUALS, status
        )
    advanced = State(new, accepted, state.sweeps, change, status)
    if point.rounding is None:
        return _unless_overshot(objective, state, advanced, gradient.matrices, length)
    unreliable = (point.rounding > MAX_ROUNDING) | (new.sigma2 < objective.solver.limits.least_residual)
    return choose(unreliable, advanced._replace(status=xp.asarray(Status.LITTLE_RESIDUAL, int)), advanced)


def _rounding(objective: Objective, point: Point) -> tuple[Array, Array]:
    """The error that rounding may have left in the deviance, and in a step's length in standard errors.

    It comes from the relative errors of σ² and of the pivots, whose effects add up over the rows and the levels.
    """
    n, sigma2 = objective.problem.n, point.estimate.sigma2
    in_sigma2 = 20 * EPSILON * (1 / xp.maximum(sigma2, SUMMED) + 1 / xp.sqrt(sigma2 * n))
    in_pivots = np.inf if point.rounding is None else point.rounding
    count = sum(objective.problem.rows.sizes) ** 0.5
    in_deviance, in_length = in_sigma2 * n + 10 * count * in_pivots, count * (in_sigma2 + in_pivots)
    if not objective.whitener:
        return in_deviance, in_length
    in_rows = 10 * EPSILON * objective.problem.cancellation / xp.sqrt(sigma2)
    return in_deviance + IN_SCALE * n + in_rows * xp.sqrt(n), in_length + in_rows


def _rose(objective: Objective, point: Point, ceiling: Array) -> Bool[Array, ""]:
    """Whether the deviance is known to be over the ceiling, or could not be found."""
    if point.rounding is None:
        return xp.array(False)
    return ~(point.estimate.deviance <= ceiling + xp.minimum(_rounding(objective, point)[0], 0.1))


def _shortened(objective: Objective, state: State) -> State:
    """Tries a quarter of the step. Part of one along a boundary would cut across it, so that is taken back whole."""
    memory, step = state.memory, state.memory.step
    shorter = _part_way(objective, state, xp.where(step.on_boundary, 0, 0.25))._replace(
        step=step._replace(
            length=xp.where(step.on_boundary, np.inf, step.length), on_boundary=xp.array(False)
        ),
        excess=memory.excess._replace(in_use=xp.array(True)),
    )
    return state._replace(memory=shorter)


def _part_way(objective: Objective, state: State, share: Array) -> NewtonMemory:
    """The memory, with a trial that is this share of the way to its own."""
    memory, start = state.memory, state.estimate
    residuals = memory.residuals
    if residuals:
        residuals = residuals._replace(trial=start.residuals + share * (residuals.trial - start.residuals))
    return memory._replace(
        trial=structured.part_way(objective.problem, start.relative, memory.trial, share), residuals=residuals
    )


def _unless_overshot(
    objective: Objective, old: State, new: State, gradient: Covariances, length: Array
) -> State:
    """Goes back to where the slope along the last step would be zero, if it has turned well uphill."""
    memory = old.memory
    came = jax.tree.map(xp.subtract, memory.trial, old.estimate.relative)
    before = sum(map(xp.vdot, memory.step.gradient, came))
    after = sum(map(xp.vdot, gradient, came))
    if memory.residuals:
        own = memory.residuals.trial - old.estimate.residuals
        before = before + memory.residuals.gradient @ own
        after = after + new.memory.residuals.gradient @ own
    overshot = (before < 0) & (after > -0.5 * before) & (length > CONTRACTION * memory.step.length)
    back = _part_way(objective, old, xp.clip(before / (before - after), 0.2, 0.7))
    return choose(overshot, new._replace(estimate=old.estimate, memory=back), new)


def _extrapolated(objective: Objective, traces: Traces, length: Array, last: Step) -> Float[Array, ""]:
    """What a step leaves to go for each parameter, on the scale of `tol`, if steps keep shrinking at the last rate."""
    rate = xp.clip(length / last.length, xp.where(traces.separate, 0.1, 0.3), 0.95)
    each = length / sum(traces.coordinates.sizes) ** 0.5
    return each * rate / (1 - rate) / objective.solver.limits.errors_per_tol


def _refined(
    state: State, accepted: NewtonMemory, traces: Traces, sampling: Array, sigma2_slope: Array
) -> NewtonMemory:
    """Adds the estimates' Monte Carlo error, and the probes for the next step. New probes move the target."""
    assert traces.noise
    old, step = state.memory, accepted.step
    values, vectors = linalg.eigh(traces.noise.covariance)
    noise = xp.sqrt(xp.maximum(values, 0))[:, None] * vectors.T @ sampling.T @ sampling / 2
    probes = traces.noise.refine(sampling, noise, step.length / len(noise) ** 0.5, state.sweeps - 1)
    residuals = accepted.residuals and accepted.residuals._replace(
        trial=xp.where(probes.reliable, accepted.residuals.trial, old.residuals.trial),
        gradient=xp.where(probes.changed, 0, accepted.residuals.gradient),
    )
    return accepted._replace(
        trial=choose(probes.reliable, accepted.trial, old.trial),
        residuals=residuals,
        step=step._replace(
            gradient=[xp.where(probes.changed, 0, matrix) for matrix in step.gradient],
            length=xp.where(probes.changed, np.inf, step.length),
            distance=xp.where(probes.changed | old.rough, np.inf, step.distance),
        ),
        probes=probes.probes,
        rough=probes.rough,
        noise=traces.coordinates.perturbations(accepted.trial, noise, sigma2_slope, xp.zeros(())),
    )


def _look_further(objective: Objective, state: State, tol: Array) -> State:
    """Gives L-BFGS a turn if the search has stalled, and looks for a second peak if it has converged.

    Both compare the deviances of distant points.
    """
    best, memory = state.estimate, state.memory
    done = (state.change < tol) & (state.status == Status.UNFINISHED)
    striding = (state.sweeps == PATIENCE) & (memory.step.length > STRIDE) & xp.isfinite(memory.step.length)
    stalled = (state.sweeps % PATIENCE == 0) & ~done & ~striding
    if structured.any_structure(objective.problem) or objective.whitener:  # L-BFGS knows only plain blocks
        stalled = False
    peak = when(done, lambda: peaks.compare(objective, best, memory.peak), memory.peak)
    memory = memory._replace(
        trial=when(stalled, lambda: rescue.climb(objective, best.relative), memory.trial),
        excess=memory.excess._replace(drift=xp.where(stalled, np.inf, memory.excess.drift)),
        peak=peak,
    )

    def restart() -> State:
        anew = begin(objective, best._replace(relative=peak.target)).memory._replace(peak=peak)
        return state._replace(memory=anew, change=xp.array(np.inf, float))

    return when(done & peak.wanted, restart, state._replace(memory=memory))
