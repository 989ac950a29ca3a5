"""A fit's exact deviance at other variances, with β at its best. Profile likelihoods are found on it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslopes.engine.backend import xp
from jaxslopes.engine.generalised.curvature import settle
from jaxslopes.engine.generalised.inference import family_constant
from jaxslopes.engine.generalised.state import Task, at_estimate
from jaxslopes.engine.generalised.working import working_model
from jaxslopes.engine.levels import cholesky
from jaxslopes.engine.levels.cholesky import Gram
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import outer_sum
from jaxslopes.engine.likelihood import deviance
from jaxslopes.engine.search import units
from jaxslopes.engine.search.driver import State, Status

Covariances = list[Any]  # of shape (q, q)
# A generalised model's sites are found to within this many standard errors.
ACCURACY = 1e-4


class Height(NamedTuple):
    """The deviance, which is NaN if it could not be found, and its gradients. All is in the caller's units."""

    deviance: float
    covariances: Covariances
    own: Float[np.ndarray, " size"]


class Surface:
    """The estimates are `beta`, `covariances` and `own`, which is at most `most` and has this `information`."""

    own: Float[np.ndarray, " size"]
    most: Float[np.ndarray, " size"]
    information: Float[np.ndarray, " size"]

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem, self.beta = problem, units.beta_out(problem, state.estimate.beta)
        self.covariances, self.sigma2 = units.variances_out(
            problem, state.estimate.relative, state.estimate.sigma2
        )

    def scales(self) -> tuple[list[Float[np.ndarray, " q"]], list[float]]:
        """For each term, a typical level's sampling variance of each effect; and the number of levels."""
        terms, share = self.problem.terms, self.sigma2 / self.problem.n
        return [share * t.n_seen * np.sum(t.columns.basis**2, axis=1) for t in terms], [
            float(t.n_seen) for t in terms
        ]

    def __call__(self, covariances: Covariances, own: Float[np.ndarray, " size"]) -> Height:
        raise NotImplementedError


class LinearSurface(Surface):
    """By ML. Its `own` parameter is the logarithm of σ²."""

    def __init__(self, problem: Problem, gram: Gram, state: State) -> None:
        super().__init__(problem, state)
        self.gram = gram
        self.own, self.most, self.information = (
            np.log([self.sigma2]),
            np.array([np.inf]),
            np.array([problem.n / 2]),
        )

    def __call__(self, covariances: Covariances, own: Float[np.ndarray, " 1"]) -> Height:
        problem, n = self.problem, self.problem.n
        relative, sigma2 = units.variances_in(problem, covariances, np.exp(own[0]))
        point = deviance.evaluate(problem, self.gram, relative, False)
        expected, ratio = (
            deviance.expected(point, cholesky.invert(point.factor), False),
            point.estimate.sigma2 / sigma2,
        )
        slopes = [
            each - outer_sum(scores) / sigma2 for each, scores in zip(expected, point.scores, strict=True)
        ]
        value = point.estimate.deviance + n * (ratio - 1 - np.log(ratio))
        return Height(
            float(-2 * units.log_likelihood_out(problem, value, False)),
            [each / np.exp(own[0]) for each in _outward(problem, slopes)],
            np.array([n * (1 - ratio) - sum(map(np.vdot, slopes, relative))]),
        )


class GeneralisedSurface(Surface):
    """Its `own` parameters are the family's free ones. Each call starts from the last one's sites."""

    def __init__(self, task: Task, state: State) -> None:
        super().__init__(task.problem, state)
        self.task, self.state, found = task, at_estimate(state), state.memory.found
        self.own, self.most = found.parameters.free, found.parameters.most
        self.information = np.maximum(np.diagonal(found.totals.products), 1)

    def __call__(self, covariances: Covariances, own: Float[np.ndarray, " size"]) -> Height:
        problem, memory = self.problem, self.state.memory
        relative = units.variances_in(problem, covariances, xp.ones(()))[0]
        trial = memory.trial._replace(
            relative=relative, parameters=memory.trial.parameters._replace(free=own)
        )
        start = self.state._replace(memory=memory._replace(trial=trial, length=np.array(1.0)))
        state = settle(self.task, start, xp.array(ACCURACY), sweeps=300)
        found, working = (
            state.memory.found,
            working_model(problem, state.memory.trial.sites, state.estimate.beta),
        )
        value = np.nan
        if state.status == Status.CONVERGED:
            assert self.task.sparsity
            roots = [cholesky.root(*each) for each in zip(relative, problem.patterns, strict=True)]
            pivots = cholesky.factorise(cholesky.sum_pairs(working.problem, self.task.sparsity), roots).pivots
            constant, self.state = family_constant(self.task, found.parameters), state
            value = np.log(pivots).sum() - 2 * (found.totals.log_likelihood + constant)
        return Height(float(value), _outward(problem, found.gradient), -2 * found.totals.scores)


def _outward(problem: Problem, slopes: Covariances) -> Covariances:
    return [
        t.columns.inverse.T @ each @ t.columns.inverse for t, each in zip(problem.terms, slopes, strict=True)
    ]
