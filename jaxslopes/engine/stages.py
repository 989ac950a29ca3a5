"""A fit in three resumable stages: begin, advance, finish."""

from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxslopes.engine.backend import Array, linalg, xp
from jaxslopes.engine.levels.cholesky import Gram, sum_pairs
from jaxslopes.engine.levels.dense import Dense, dense_block
from jaxslopes.engine.levels.problem import Levels, Problem
from jaxslopes.engine.levels.sparsity import Sparsity, table_sparsity
from jaxslopes.engine.likelihood import direct, iterative
from jaxslopes.engine.search import driver, units
from jaxslopes.engine.search.driver import State, Status, has_estimates
from jaxslopes.engine.search.solution import Solution
from jaxslopes.engine.variational import accelerated, printed, start

# A direction whose variance is below this share of a level's sampling variance counts as zero.
SINGULAR = 1e-5
# All but the direct solver find σ² by subtraction, so it must be at least this share of y's variance.
LEAST_RESIDUAL = 1e-8

Sums = Gram | Dense


@jax.tree_util.register_static
@dataclass(frozen=True)
class Plan:
    """The choices that shape the compiled program."""

    method: str
    clubbing: bool
    accelerate: bool
    from_moments: bool
    solver: str  # never "auto"

    @property
    def exact(self) -> bool:
        return self.method in ("ml", "reml")


class Settings(NamedTuple):
    """The choices that may change without compiling again."""

    tol: Float[Array, ""]
    max_sweeps: Int[ArrayLike, ""]
    seed: Int[Array, ""]
    variances: tuple[list[Float[Array, "q q"]], Float[Array, ""]] | None  # the caller's, if any


def begin(problem: Problem, settings: Settings, plan: Plan) -> State:
    relative, sigma2, usable = _start(problem, settings, plan)
    state = _estimator(plan).begin(problem, driver.first_estimate(problem, relative, sigma2))
    failure = Status.NEGATIVE_MOMENTS if settings.variances is None else Status.INVALID_INPUT
    failed = (state.status == Status.UNFINISHED) & ~usable
    return state._replace(status=xp.where(failed, failure, state.status))


def solver_sums(problem: Problem, solver: str, sparsity: Sparsity | None) -> Sums:
    """The products between terms that a solver needs, for ML, REML and all inference."""
    if solver == "iterative":
        return dense_block(problem)
    return sum_pairs(problem, sparsity or table_sparsity(problem.rows))


def advance(problem: Problem, sums: Sums | None, state: State, settings: Settings, plan: Plan) -> State:
    if plan.exact:
        step = partial(
            _estimator(plan).step, problem, sums, tol=settings.tol, restricted=plan.method == "reml"
        )
        step = partial(step, seed=settings.seed) if plan.solver == "iterative" else step
    else:
        step = partial(_estimator(plan).step, problem, clubbing=plan.clubbing, learn=plan.method == "vem")
    return driver.advance(step, state, settings.tol, settings.max_sweeps)


def _estimator(plan: Plan) -> ModuleType:
    if plan.exact:
        return direct if plan.solver == "direct" else iterative
    return accelerated if plan.accelerate else printed


def finish(problem: Problem, state: State, plan: Plan) -> Solution:
    estimate = accelerated.result(state) if plan.accelerate and not plan.exact else state.estimate
    covariances, sigma2 = units.variances_out(problem, estimate.relative, estimate.sigma2)
    beta, effects = units.beta_out(problem, estimate.beta), units.effects_out(problem, estimate.effects)
    objective = None if plan.exact else units.log_likelihood_out(problem, estimate.deviance, restricted=False)
    sampling = state.memory.sampling if plan.exact else None
    noise = state.memory.noise if plan.exact and plan.solver != "direct" else None
    subtracted = (plan.method != "backfit" or plan.from_moments) and not (
        plan.exact and plan.solver == "direct"
    )
    lost = subtracted & (estimate.sigma2 < LEAST_RESIDUAL) & (state.status <= Status.UNFINISHED)
    status = xp.where(lost, Status.LITTLE_RESIDUAL, state.status)
    beta, sigma2, covariances, effects, objective = jax.tree.map(
        lambda value: xp.where(has_estimates(status), value, xp.nan),
        (beta, sigma2, covariances, effects, objective),
    )
    return Solution(
        beta=beta,
        sigma2=sigma2,
        covariances=covariances,
        effects=effects,
        iterations=state.sweeps,
        converged=status == Status.CONVERGED,
        status=status,
        singular=xp.array(
            [_singular(problem, *t) for t in zip(problem.terms, estimate.relative, strict=True)]
        ),
        dropped=~problem.fixed.kept,
        bound=objective,
        _relative=estimate.relative,
        _sampling=sampling,
        _noise=noise,
        method=plan.method,
        solver=plan.solver,
    )


def _start(problem: Problem, settings: Settings, plan: Plan) -> start.Start:
    if settings.variances is not None:
        return start.given(problem, *settings.variances)
    if plan.method == "backfit":
        return start.at_moments(problem)
    if plan.from_moments:
        return start.near_moments(problem)
    if plan.exact and plan.solver == "direct":
        return start.alone(problem)
    return start.typical(problem) if plan.accelerate else start.identity(problem)


def _singular(problem: Problem, levels: Levels, relative: Float[Array, "q q"]) -> Bool[Array, ""]:
    return linalg.eigh(relative)[0][0] * problem.n / levels.n_seen < SINGULAR
