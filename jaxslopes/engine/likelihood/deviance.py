"""The profiled deviance, which is -2 times the logarithm of the paper's (28), and its gradient."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslopes.engine.backend import Array, xp
from jaxslopes.engine.covariances.gradient import Gradient, gradient
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.residuals.derivatives import Derivatives
from jaxslopes.engine.residuals.model import Whitener
from jaxslopes.engine.search import units
from jaxslopes.engine.search.driver import Estimate
from jaxslopes.engine.solvers.interface import (
    Covariances,
    Effects,
    Equations,
    Flag,
    Solver,
    Tables,
    Tolerance,
    Traces,
)


class Objective(NamedTuple):
    """A linear model's deviance, as a function of its relative covariances."""

    problem: Problem
    solver: Solver
    restricted: bool
    known_scale: bool = False  # σ is 1 in the caller's units
    whitener: Whitener | None = None  # which made the problem's rows, if the residuals have parameters

    @property
    def df(self) -> Float[Array, ""]:
        return self.problem.df(self.restricted)

    @property
    def scale_df(self) -> Float[Array, ""]:
        """On which σ² is estimated."""
        return xp.array(np.inf, float) if self.known_scale else self.df

    def moved(self, free: Float[Array, " r"]) -> "Objective":
        """At other parameters of the residuals. It whitens and sums the rows again."""
        assert self.whitener
        whitener = self.whitener.model.at(free)
        problem = whitener.problem_like(self.problem)
        return self._replace(problem=problem, solver=self.solver.summed(problem), whitener=whitener)

    def at(
        self, relative: Covariances, guess: Effects | None = None, tolerance: Tolerance | None = None
    ) -> "Point":
        """Solves the equations, and profiles out β and σ².

        A whitener changes the problem's units, so with one the deviance is in the caller's.
        """
        equations = self.solver.factorise(self.problem, relative)
        fit = equations.fit(guess, tolerance or Tolerance())
        assert fit.squares is not None
        sigma2 = self.problem.y_scale**-2 if self.known_scale else fit.squares / self.df
        log_det = equations.exact_log_det(self.restricted)
        squares = fit.squares if self.known_scale else None
        deviance = profiled_deviance(self.df, sigma2, log_det.value if log_det else 0.0, squares)
        estimate = Estimate(fit.beta, fit.effects.values, relative, sigma2, deviance)
        if self.whitener:
            deviance = -2 * units.log_likelihood_out(self.problem, deviance, self.restricted)
            estimate = estimate._replace(deviance=deviance, residuals=self.whitener.free)
        return Point(
            equations, estimate, fit.effects.scores, log_det.rounding if log_det else None, fit.converged
        )

    def exact_traces(self, point: "Point") -> Traces:
        """For a point whose deviance is known, and which therefore needs no probes."""
        return point.equations.traces(self.restricted, None, None, Tolerance())

    def derivatives(self, point: "Point") -> Derivatives:
        assert self.whitener
        return Derivatives(self.whitener, self.problem, point.equations)

    def residual_gradient(
        self, point: "Point", key: Array | None
    ) -> tuple[Float[Array, " r"], Float[Array, " r"], Flag]:
        """The expected and observed parts of the gradient in the residuals' parameters, and whether solves converged."""
        derivatives, estimate = self.derivatives(point), point.estimate
        leverages, solved = derivatives.leverages(self.restricted, key)
        observed = derivatives.observed(derivatives.residuals(estimate.beta, estimate.effects))
        return derivatives.expected(leverages), observed / estimate.sigma2, solved


class Point(NamedTuple):
    """All that one solve gives."""

    equations: Equations
    estimate: Estimate
    scores: Tables  # ZᵀPy
    rounding: Float[Array, ""] | None  # as in `ExactLogDet`. If None, the deviance lacks its determinant
    converged: Flag

    def gradient(self, traces: Traces) -> Gradient:
        return gradient(traces.totals, self.scores, self.estimate.sigma2)


def profiled_deviance(
    df: Array, sigma2: Array, log_det: Array | float, squares: Array | None = None
) -> Float[Array, ""]:
    """`squares` is the penalised sum of squares. By default σ² has been profiled, so that it is `df · σ²`."""
    misfit = 1 if squares is None else squares / (df * sigma2)
    return df * (misfit + xp.log(2 * np.pi * sigma2)) + log_det
