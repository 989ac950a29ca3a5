"""The profiled deviance, which is -2 times the logarithm of the paper's (28), and its gradient."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslopes.engine.backend import Array, xp
from jaxslopes.engine.covariances.gradient import Gradient, gradient
from jaxslopes.engine.levels.problem import Problem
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

    @property
    def df(self) -> Float[Array, ""]:
        return self.problem.df(self.restricted)

    def at(
        self, relative: Covariances, guess: Effects | None = None, tolerance: Tolerance | None = None
    ) -> "Point":
        """Solves the equations, and profiles out β and σ²."""
        equations = self.solver.factorise(self.problem, relative)
        fit = equations.fit(guess, tolerance or Tolerance())
        assert fit.squares is not None
        sigma2 = fit.squares / self.df
        log_det = equations.exact_log_det(self.restricted)
        deviance = profiled_deviance(self.df, sigma2, log_det.value if log_det else 0.0)
        estimate = Estimate(fit.beta, fit.effects.values, relative, sigma2, deviance)
        return Point(
            equations, estimate, fit.effects.scores, log_det.rounding if log_det else None, fit.converged
        )

    def exact_traces(self, point: "Point") -> Traces:
        """For a point whose deviance is known, and which therefore needs no probes."""
        return point.equations.traces(self.restricted, None, None, Tolerance())


class Point(NamedTuple):
    """All that one solve gives."""

    equations: Equations
    estimate: Estimate
    scores: Tables  # ZᵀPy
    rounding: Float[Array, ""] | None  # as in `ExactLogDet`. If None, the deviance lacks its determinant
    converged: Flag

    def gradient(self, traces: Traces) -> Gradient:
        return gradient(traces.totals, self.scores, self.estimate.sigma2)


def profiled_deviance(df: Array, sigma2: Array, log_det: Array | float) -> Float[Array, ""]:
    """Where σ² is the penalised sum of squares over `df`."""
    return df * (1 + xp.log(2 * np.pi * sigma2)) + log_det
