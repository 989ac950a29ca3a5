"""A fit in three resumable stages: begin, advance, finish."""

from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxslopes.engine.backend import Array, linalg, xp
from jaxslopes.engine.families import Family
from jaxslopes.engine.generalised import search as generalised
from jaxslopes.engine.generalised.separation import separating
from jaxslopes.engine.generalised.state import Task
from jaxslopes.engine.generalised.state import begin as begin_generalised
from jaxslopes.engine.generalised.sweep import Rule
from jaxslopes.engine.generalised.working import reference
from jaxslopes.engine.levels.cholesky import Gram, sum_pairs
from jaxslopes.engine.levels.dense import Dense, dense_block
from jaxslopes.engine.levels.problem import Levels, Problem
from jaxslopes.engine.levels.problem import prepare as whiten_rows
from jaxslopes.engine.levels.sparsity import Sparsity, table_sparsity
from jaxslopes.engine.likelihood import direct, iterative
from jaxslopes.engine.rows.noise import bits
from jaxslopes.engine.search import driver, units
from jaxslopes.engine.search.driver import State, Status, has_estimates
from jaxslopes.engine.search.solution import Solution
from jaxslopes.engine.term import Rows
from jaxslopes.engine.variational import accelerated, printed, start

# A direction whose variance is below this share of a level's sampling variance counts as zero.
SINGULAR = 1e-5
# All but the direct solver find σ² by subtraction, so it must be at least this share of y's variance.
LEAST_RESIDUAL = 1e-8

Sums = Gram | Dense | Sparsity | None


@jax.tree_util.register_static
@dataclass(frozen=True)
class Plan:
    """The choices that shape the compiled program."""

    method: str
    clubbing: bool
    accelerate: bool
    from_moments: bool
    solver: str  # never "auto"
    family: Family | None = None  # None for a linear model

    @property
    def exact(self) -> bool:
        return self.method in ("ml", "reml")


class Settings(NamedTuple):
    """The choices that may change without compiling again."""

    tol: Float[Array, ""]
    max_sweeps: Int[ArrayLike, ""]
    seed: Int[Array, ""]
    variances: tuple[list[Float[Array, "q q"]], Float[Array, ""]] | None  # the caller's, if any


def prepare(rows: Rows, plan: Plan) -> Problem:
    return reference(whiten_rows(rows)) if plan.family else whiten_rows(rows)


def begin(problem: Problem, settings: Settings, plan: Plan) -> State:
    if plan.family:
        given = start.given(problem, *settings.variances) if settings.variances else None
        problem = problem._replace(valid=problem.valid & given.usable) if given else problem
        return begin_generalised(
            problem, Rule(plan.family, plan.method), plan.solver, given and given.relative
        )
    relative, sigma2, usable = _start(problem, settings, plan)
    state = _estimator(plan).begin(problem, driver.first_estimate(problem, relative, sigma2))
    failure = Status.NEGATIVE_MOMENTS if settings.variances is None else Status.INVALID_INPUT
    failed = (state.status == Status.UNFINISHED) & ~usable
    return state._replace(status=xp.where(failed, failure, state.status))


def solver_sums(problem: Problem, plan: Plan, sparsity: Sparsity | None) -> Sums:
    """The products between terms that a solver needs. A generalised model's change, so it has only their layout."""
    if plan.family:
        return sparsity or table_sparsity(problem.rows) if plan.solver == "direct" else None
    if plan.solver == "iterative":
        return dense_block(problem)
    return sum_pairs(problem, sparsity or table_sparsity(problem.rows))


def advance(problem: Problem, sums: Sums, state: State, settings: Settings, plan: Plan) -> State:
    if plan.family:
        step = partial(generalised.step, task(problem, sums, plan, settings.seed), tol=settings.tol)
    elif plan.exact:
        step = partial(
            _estimator(plan).step, problem, sums, tol=settings.tol, restricted=plan.method == "reml"
        )
        step = partial(step, seed=settings.seed) if plan.solver == "iterative" else step
    else:
        step = partial(_estimator(plan).step, problem, clubbing=plan.clubbing, learn=plan.method == "vem")
    return driver.advance(step, state, settings.tol, settings.max_sweeps)


def task(problem: Problem, sums: Any, plan: Plan, seed: Array) -> Task:
    assert plan.family
    return Task(problem, sums, Rule(plan.family, plan.method), bits(seed, 3))


def _estimator(plan: Plan) -> ModuleType:
    if plan.exact:
        return direct if plan.solver == "direct" else iterative
    return accelerated if plan.accelerate else printed


def finish(problem: Problem, state: State, plan: Plan) -> Solution:
    variational = not (plan.exact or plan.family)
    estimate = accelerated.result(state) if plan.accelerate and variational else state.estimate
    covariances, sigma2 = units.variances_out(problem, estimate.relative, estimate.sigma2)
    beta, effects = units.beta_out(problem, estimate.beta), units.effects_out(problem, estimate.effects)
    objective = (
        units.log_likelihood_out(problem, estimate.deviance, restricted=False) if variational else None
    )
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
        **(_of_family(problem, state, plan.family, beta) if plan.family else {}),
    )


def _of_family(problem: Problem, state: State, family: Family, beta: Float[Array, " p"]) -> dict[str, Any]:
    found = state.memory.found
    reported = xp.where(has_estimates(state.status), family.reported(found.parameters, beta), xp.nan)
    separated = separating(problem, found.XX, state.estimate.beta) & (state.status == Status.SEPARATED)
    own = {"thresholds": reported} if family.categories else {"shape": reported[0]} if len(reported) else {}
    return own | {
        "family": family.name,
        "link": family.link,
        "separated": separated,
        "_parameters": found.parameters,
    }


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
