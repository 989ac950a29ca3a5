"""A fit's deviance at other variances, with β at its best. Profile likelihoods are found on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxslopes.engine.backend import Array, xp
from jaxslopes.engine.covariances.gradient import gradient
from jaxslopes.engine.generalised.inference import log_likelihood
from jaxslopes.engine.generalised.search import settle
from jaxslopes.engine.generalised.state import at_estimate, with_trial
from jaxslopes.engine.generalised.working import working_model
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.likelihood.deviance import Objective
from jaxslopes.engine.search import units
from jaxslopes.engine.search.driver import State, Status
from jaxslopes.engine.solvers.interface import Covariances
from jaxslopes.engine.stages.estimation import Prepared

# A generalised model's sites are found to within this many standard errors, in at most so many sweeps.
ACCURACY, MAX_SWEEPS = 1e-4, 300


class Evaluation(NamedTuple):
    """The deviance, which is NaN if it could not be found, and its gradients. All is in the caller's units."""

    deviance: Any
    covariances: list[Any]
    own: Any


class Estimates(NamedTuple):
    """A fit's estimates, with the scales on which to search around them. All is in the caller's units."""

    beta: Float[np.ndarray, " p"]
    covariances: list[Float[np.ndarray, "q q"]]
    own: Float[np.ndarray, " size"]  # the response's parameters: the logarithm of σ², or a family's free ones
    most: Float[np.ndarray, " size"]  # their bounds above
    information: Float[np.ndarray, " size"]  # on each of them
    sampling: list[
        Float[np.ndarray, " q"]
    ]  # for each term, a typical level's sampling variance of each effect
    counts: list[float]  # of each term's levels


class DevianceFunction:
    """The ML deviance, as a function of the covariances and the response's own parameters.

    The solver must give exact determinants. `call` runs a function in the way that the fit was run.
    """

    def __init__(self, prepared: Prepared, state: State, call: Callable[..., Any]) -> None:
        self._prepared = prepared
        self._call = call
        self._state = at_estimate(state) if prepared.plan.family else None
        self.estimates: Estimates = jax.device_get(call(_estimates, prepared, state))

    def __call__(self, covariances: list[Any], own: Float[np.ndarray, " size"]) -> Evaluation:
        if self._state is None:
            evaluation = jax.device_get(self._call(_linear, self._prepared, covariances, own))
        else:
            evaluation, state = self._call(_generalised, self._prepared, self._state, covariances, own)
            evaluation = jax.device_get(evaluation)
            if np.isfinite(evaluation.deviance):  # the next call starts from these sites
                self._state = state
        return evaluation._replace(deviance=float(evaluation.deviance))


def _estimates(prepared: Prepared, state: State) -> Estimates:
    problem, estimate = prepared.problem, state.estimate
    covariances, sigma2 = units.variances_out(problem, estimate.relative, estimate.sigma2)
    own = xp.log(sigma2)[None]
    most = xp.full(1, np.inf)
    information = problem.n[None] / 2
    if prepared.plan.family:
        found = state.memory.found
        own, most = found.parameters.free, found.parameters.most
        information = xp.maximum(xp.diagonal(found.totals.products), 1)
    counts = [levels.n_seen for levels in problem.terms]
    sampling = [sigma2 / problem.n * t.n_seen * xp.sum(t.columns.basis**2, axis=1) for t in problem.terms]
    fields: Any = (
        units.beta_out(problem, estimate.beta),
        covariances,
        own,
        most,
        information,
        sampling,
        counts,
    )
    return Estimates(*fields)


def _linear(prepared: Prepared, covariances: Covariances, own: Float[Array, " 1"]) -> Evaluation:
    problem, n = prepared.problem, prepared.problem.n
    relative, sigma2 = units.variances_in(problem, covariances, xp.exp(own[0]))
    objective = Objective(problem, prepared.solver, restricted=False)
    point = objective.at(relative)
    slopes = gradient(objective.exact_traces(point).totals, point.scores, sigma2).matrices
    # The point's deviance is for the best σ², which is this many times the one given.
    ratio = point.estimate.sigma2 / sigma2
    value = point.estimate.deviance + n * (ratio - 1 - xp.log(ratio))
    return Evaluation(
        -2 * units.log_likelihood_out(problem, value, False),
        [each / xp.exp(own[0]) for each in _outward(problem, slopes)],
        xp.array([n * (1 - ratio) - sum(map(xp.vdot, slopes, relative))]),
    )


def _generalised(
    prepared: Prepared, start: State, covariances: Covariances, own: Float[Array, " size"]
) -> tuple[Evaluation, State]:
    """Also returns the state in which the sites have settled."""
    task, problem = prepared.task, prepared.problem
    relative = units.variances_in(problem, covariances, xp.ones(()))[0]
    state = settle(task, with_trial(start, relative, own, xp.ones(())), xp.array(ACCURACY), sweeps=MAX_SWEEPS)
    working = working_model(problem, state.memory.trial.sites)
    log_det = task.solver.summed(working).factorise(working, relative).exact_log_det(restricted=False)
    assert log_det
    value = xp.where(
        state.status == Status.CONVERGED, -2 * log_likelihood(task, state, log_det.value), np.nan
    )
    found = state.memory.found
    return Evaluation(value, _outward(problem, found.gradient), -2 * found.totals.scores), state


def _outward(problem: Problem, slopes: Covariances) -> Covariances:
    """A gradient in the covariances of the caller's columns."""
    return [
        t.columns.inverse.T @ each @ t.columns.inverse for t, each in zip(problem.terms, slopes, strict=True)
    ]
