"""The solver interface, in time and memory linear in the rows and levels.

Solves are by conjugate gradients, and so are exact to their tolerance. Traces, determinants and the covariances
between large terms are estimated from random signs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
from jaxtyping import Float

from jaxslopes.engine.backend import Array, apply, in_batches, times, xp
from jaxslopes.engine.inputs.term import Rows
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.solvers.interface import (
    Conditional,
    Covariances,
    EffectErrors,
    Effects,
    Fit,
    Flag,
    Limits,
    LogDet,
    Spread,
    State,
    Tables,
    Tolerance,
    Traces,
    Uncertainty,
)
from jaxslopes.engine.solvers.iterative import conjugate_gradients, coupling, probes
from jaxslopes.engine.solvers.iterative.columns import inverse_columns
from jaxslopes.engine.solvers.iterative.coupling import Coupling
from jaxslopes.engine.solvers.iterative.dense import Dense, dense_block
from jaxslopes.engine.solvers.iterative.determinant import estimate_log_det
from jaxslopes.engine.solvers.iterative.draws import effect_errors
from jaxslopes.engine.solvers.iterative.replicates import Replicates, no_replicates
from jaxslopes.engine.solvers.iterative.system import System, Vector, blank, of_effects, preconditioned


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Iterative:
    dense: Dense | None = None

    name: ClassVar[str] = "iterative"
    # It finds σ² by subtraction.
    limits: ClassVar[Limits] = Limits(errors_per_tol=1e4, max_sweeps=100, least_residual=1e-8, warms_up=True)

    def laid_out(self, rows: Rows) -> "Iterative":
        return self

    def summed(self, problem: Problem) -> "Iterative":
        return Iterative(dense_block(problem))

    def factorise(self, problem: Problem, relative: Covariances) -> "IterativeEquations":
        assert self.dense
        return IterativeEquations(preconditioned(problem, self.dense, relative))

    def first_probes(self, problem: Problem) -> Replicates:
        return no_replicates(problem)

    def first_draws(self, problem: Problem) -> Coupling:
        return coupling.uncoupled(problem)


class IterativeEquations(NamedTuple):
    system: System

    def fit(self, guess: Effects | None, tolerance: Tolerance) -> Fit:
        problem = self.system.problem
        sums = [levels.Zy[:, :, None] for levels in problem.terms]
        fit, spherical = self._solve(problem.Xy, sums, guess, tolerance, held=0)
        if problem.yy is None:
            return fit
        # RSS + ‖v‖², written so that an error in the effects enters only squared.
        by_term = zip(spherical, sums, *fit.effects, strict=True)
        change = sum(xp.vdot(v, v) - xp.vdot(u, Zy + scores) for v, Zy, u, scores in by_term)
        return fit._replace(squares=problem.yy + change)

    def solve(self, sums: Tables, guess: Effects | None, tolerance: Tolerance) -> Fit:
        p = len(self.system.problem.XX)
        return self._solve(xp.zeros((p, sums[0].shape[2])), sums, guess, tolerance, held=p)[0]

    def project(self, effects: Tables, tolerance: Tolerance) -> tuple[Tables, Flag]:
        request = blank(self.system.problem, tolerance.relative, columns=effects[0].shape[2])
        request = of_effects(self.system, request, effects)._replace(residual=tolerance.absolute**2)
        solved = conjugate_gradients.solve(self.system, request)
        return [-fits for fits in solved.fits], solved.converged.all()

    def in_batches(self, count: int, step: Callable[[Array, State], State], state: State) -> State:
        return in_batches(0, count, step, state, self.system.problem.rows, count)

    def log_det(self, key: Array) -> LogDet:
        return estimate_log_det(self.system, key)

    def exact_log_det(self, restricted: bool) -> None:
        return None

    def traces(
        self, restricted: bool, replicates: Replicates, key: Array | None, tolerance: Tolerance
    ) -> Traces:
        assert key is not None
        return probes.estimate_traces(self.system, restricted, replicates, key, tolerance)

    def conditional(self, draws: Coupling, key: Array, tolerance: Tolerance) -> Conditional:
        return coupling.conditional(self.system, draws, key, tolerance)

    def uncertainty(self, key: Array | None, effects: bool) -> Uncertainty:
        p = len(self.system.problem.XX)
        columns, solved = inverse_columns(self.system)
        errors, drawn = effect_errors(self.system, columns, key) if effects else (None, True)
        return Uncertainty(columns.dense[:p, :p], columns.fits, errors, solved & drawn)

    def row_blocks(self, errors: EffectErrors) -> Spread:
        return errors.own_spread

    def _solve(
        self,
        X_sums: Float[Array, "p columns"],
        Z_sums: Tables,
        guess: Effects | None,
        tolerance: Tolerance,
        held: int,
    ) -> tuple[Fit, Tables]:
        """The fit to a response with these sums, and its spherical effects. `held` is as in a `Request`."""
        problem, blocks = self.system.problem, self.system.blocks
        request = blank(problem, tolerance.relative, held, X_sums.shape[1])
        start = list(request.guess)
        if guess:  # its partial residuals change less with the covariances than its effects do
            for k in self.system.rest:
                start[k] = blocks[k].spherical(guess.scores[k] + times(problem.terms[k].ZZ, guess.values[k]))
        rhs = Vector(X_sums, [apply(block.root, each) for block, each in zip(blocks, Z_sums, strict=True)])
        request = request._replace(rhs=rhs, guess=start, residual=tolerance.absolute**2)
        solved = conjugate_gradients.solve(self.system, request)
        beta, spherical = solved.solution
        values = [apply(block.root, v) for block, v in zip(blocks, spherical, strict=True)]
        scores = jax.tree.map(xp.subtract, Z_sums, solved.fits)
        return Fit(beta, Effects(values, scores), None, solved.converged.all()), spherical
