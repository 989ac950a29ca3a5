"""The solver interface, from a sparse Cholesky factorisation. Every answer is exact."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
from jaxtyping import Float

from jaxslopes.engine.backend import Array, apply, linalg, remembered, xp
from jaxslopes.engine.inputs.term import Rows
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import congruence, post_multiply
from jaxslopes.engine.solvers.direct import cholesky, factorised, traces
from jaxslopes.engine.solvers.direct.cholesky import Gram
from jaxslopes.engine.solvers.direct.factorised import Factorised
from jaxslopes.engine.solvers.direct.linked import Linked
from jaxslopes.engine.solvers.direct.sparsity import Sparsity, table_sparsity
from jaxslopes.engine.solvers.interface import (
    Conditional,
    Covariances,
    EffectErrors,
    Effects,
    ExactLogDet,
    Fit,
    Limits,
    LogDet,
    Spread,
    State,
    Tables,
    Tolerance,
    Traces,
    Uncertainty,
)


class NoDraws(NamedTuple):
    """The `Draws` of a solver that leaves nothing to chance."""

    @property
    def count(self) -> int:  # type: ignore[override]
        return 0

    @property
    def due(self) -> bool:
        return False

    def aged(self, travelled: Array, near: Array, distance: Array, goal: Array) -> tuple["NoDraws", bool]:
        return self, False

    def trace_parts(self) -> list[Array]:
        return []

    def variance_parts(self, rows: Rows, weights: Array) -> Array:
        return xp.zeros(0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Direct:
    sparsity: Sparsity | None = None  # None stands for a table of all pairs of levels, until it is laid out
    blocks: dict[tuple[int, int], Float[Array, "pairs q r"]] | None = None  # of ZᵀZ

    name: ClassVar[str] = "direct"
    limits: ClassVar[Limits] = Limits(errors_per_tol=1, max_sweeps=300, least_residual=1e-20)

    def laid_out(self, rows: Rows) -> "Direct":
        return self if self.sparsity else Direct(table_sparsity(rows))

    def summed(self, problem: Problem) -> "Direct":
        assert self.sparsity
        return replace(self, blocks=cholesky.sum_pairs(problem, self.sparsity).blocks)

    def factorise(self, problem: Problem, relative: Covariances) -> "DirectEquations":
        assert self.sparsity and self.blocks
        return DirectEquations(factorised.factorise(problem, Gram(self.sparsity, self.blocks), relative))

    def first_probes(self, problem: Problem) -> None:
        return None

    def first_draws(self, problem: Problem) -> NoDraws:
        return NoDraws()


@dataclass(frozen=True, eq=False)
class DirectEquations:
    whole: Factorised
    _inverses: dict[bool, cholesky.Inverse] = field(default_factory=dict)  # by whether it has the pairs

    def inverse(self, pairs: bool = False) -> cholesky.Inverse:
        """As `cholesky.invert`, which is not repeated. With a lagged term, the pairs will be wanted later."""
        pairs = pairs or self.whole.problem.rows.has_lagged or True in self._inverses
        return remembered(self._inverses, pairs, lambda: cholesky.invert(self.whole.factor, pairs))

    def fit(self, guess: Effects | None, tolerance: Tolerance) -> Fit:
        whole = self.whole
        return Fit(whole.beta, whole.effects(whole.spherical), whole.squares, True)

    def solve(self, sums: Tables, guess: Effects | None, tolerance: Tolerance) -> Fit:
        whole = self.whole
        spherical = cholesky.solve(whole.factor, whole.stacked([root.matrix.T for root in whole.roots], sums))
        return Fit(xp.zeros((len(whole.beta), spherical.shape[1])), whole.effects(spherical), None, True)

    def project(self, effects: Tables, tolerance: Tolerance) -> tuple[Tables, bool]:
        whole = self.whole
        spherical = whole.stacked([root.inverse for root in whole.roots], effects)
        fitted = cholesky.solve(whole.factor, cholesky.multiply(whole.factor, spherical), tolerance.relative)
        return whole.scores(fitted - whole.fixed @ (whole.fixed.T @ spherical)), True

    def in_batches(self, count: int, step: Callable[[Array, State], State], state: State) -> State:
        return step(xp.arange(count), state)

    def log_det(self, key: Array) -> LogDet:
        value = self.whole.log_det(restricted=True)
        return LogDet(value, xp.zeros(()), xp.isfinite(value))

    def exact_log_det(self, restricted: bool) -> ExactLogDet | None:
        return ExactLogDet(self.whole.log_det(restricted), self.whole.rounding())

    def traces(self, restricted: bool, probes: Any, key: Array | None, tolerance: Tolerance) -> Traces:
        whole = self.whole
        inverse = self.inverse()
        totals = traces.totals(whole, inverse, restricted)
        coordinates = traces.coordinates_of(whole, inverse)
        fisher = partial(traces.fisher, whole, inverse, coordinates, totals, restricted)
        return Traces(totals, coordinates, False, [], fisher, None, True)

    def conditional(self, draws: Any, key: Array, tolerance: Tolerance) -> Conditional:
        whole = self.whole
        inverse = self.inverse(pairs=True)
        spread = Spread(*cholesky.covariances(whole.factor.sparsity, inverse, whole.roots))
        by_term = zip(whole.roots, inverse.complements, strict=True)
        levels = [congruence(root.inverse.T, complement) for root, complement in by_term]
        return Conditional(spread, levels, False, draws, True)

    def uncertainty(self, key: Array | None, effects: bool) -> Uncertainty:
        whole = self.whole
        gls = whole.gls_root.T @ whole.gls_root
        columns = whole.fixed @ whole.gls_root
        fits = [table.transpose(2, 0, 1) for table in whole.scores(columns)]
        errors = None
        if effects:
            inverse = self.inverse()
            errors = self.with_own_errors(_errors_through_beta(whole, inverse, gls, columns), inverse, key)
        return Uncertainty(gls, fits, errors, xp.isfinite(whole.log_det(restricted=True)))

    def with_own_errors(
        self, errors: EffectErrors, inverse: cholesky.Inverse, key: Array | None
    ) -> EffectErrors:
        """Adds the errors that the effects would have if β were known. The factorisation itself holds them."""
        return errors._replace(linked=Linked.of(self.whole.factor, inverse, self.whole.roots))

    def row_blocks(self, errors: EffectErrors) -> Spread:
        whole = self.whole
        inverse = self.inverse(pairs=True)
        return Spread(*cholesky.covariances(whole.factor.sparsity, inverse, whole.roots))


def _errors_through_beta(
    whole: Factorised, inverse: cholesky.Inverse, gls: Float[Array, "p p"], columns: Float[Array, "effects p"]
) -> EffectErrors:
    """The conditional variances, and β̂'s error with what follows from it. `columns` is `ΛᵀZᵀV⁻¹X @ gls`."""
    variances = [congruence(root.exact, each) for root, each in zip(whole.roots, inverse.blocks, strict=True)]
    fixed_root = linalg.cholesky(gls)
    whitener = linalg.invert_lower(fixed_root).T
    factors = [
        -apply(root.exact, post_multiply(table, whitener)).transpose(2, 0, 1)
        for root, table in zip(whole.roots, whole.factor.unstack(columns), strict=True)
    ]
    return EffectErrors(variances, [0 * each for each in variances], fixed_root.T, factors)
