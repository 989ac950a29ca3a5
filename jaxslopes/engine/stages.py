"""A fit in three resumable stages: begin, advance, finish."""

from dataclasses import dataclass
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxslopes.engine.backend import linalg
from jaxslopes.engine.levels.dense import dense_block
from jaxslopes.engine.levels.problem import Levels, Problem
from jaxslopes.engine.likelihood.deviance import reduce
from jaxslopes.engine.rows.noise import as_key
from jaxslopes.engine.search import driver, units
from jaxslopes.engine.search.driver import State, Status
from jaxslopes.engine.search.solution import Solution
from jaxslopes.engine.solvers import small_terms
from jaxslopes.engine.variational import accelerated, start

# A direction whose variance is below this share of a level's sampling variance counts as zero.
SINGULAR = 1e-5


Workspace = tuple[Any, ...]  # the further sums that an exact solver needs, made once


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
    max_sweeps: Int[Array, ""]
    seed: Int[Array, ""]
    variances: tuple[list[Float[Array, "q q"]], Float[Array, ""]] | None  # the caller's, if any


def begin(problem: Problem, settings: Settings, plan: Plan) -> State:
    relative, sigma2, usable = _start(problem, settings, plan)
    state = _estimator(plan).begin(problem, driver.first_estimate(problem, relative, sigma2))
    failure = Status.NEGATIVE_MOMENTS if settings.variances is None else Status.INVALID_INPUT
    failed = (state.status == Status.UNFINISHED) & ~usable
    return state._replace(status=jnp.where(failed, failure, state.status))


def workspace(problem: Problem, plan: Plan) -> Workspace:
    if not plan.exact:
        return ()
    dense = dense_block(problem, small_terms(problem.rows, plan.solver))
    return (dense, reduce(problem, dense)) if plan.solver == "direct" else (dense,)


def advance(problem: Problem, workspace: Workspace, state: State, settings: Settings, plan: Plan) -> State:
    estimator, restricted = _estimator(plan), plan.method == "reml"
    if not plan.exact:
        step = partial(estimator.step, problem, clubbing=plan.clubbing, learn=plan.method == "vem")
    else:
        step = partial(estimator.step, problem, *workspace, restricted=restricted)
        if plan.solver == "iterative":
            step = partial(step, key=as_key(settings.seed), tol=settings.tol)
    return driver.advance(step, state, settings.tol, settings.max_sweeps)


def _estimator(plan: Plan) -> ModuleType:
    """Imported on demand, since optax is slow to import and only the direct solver needs it."""
    if plan.exact:
        return import_module(f"jaxslopes.engine.likelihood.{plan.solver}")
    return import_module(f"jaxslopes.engine.variational.{'accelerated' if plan.accelerate else 'printed'}")


def finish(problem: Problem, state: State, plan: Plan) -> Solution:
    estimate = accelerated.result(state) if plan.accelerate and not plan.exact else state.estimate
    covariances, sigma2 = units.variances_out(problem, estimate.relative, estimate.sigma2)
    beta, effects = units.beta_out(problem, estimate.beta), units.effects_out(problem, estimate.effects)
    objective = None if plan.exact else units.log_likelihood_out(problem, estimate.deviance, restricted=False)
    spread = state.memory.sampling if plan.exact else None
    noise = state.memory.noise if plan.exact and plan.solver != "direct" else None
    beta, sigma2, covariances, effects, objective = jax.tree.map(
        lambda value: jnp.where(state.status <= Status.UNFINISHED, value, jnp.nan),
        (beta, sigma2, covariances, effects, objective),
    )
    return Solution(
        beta=beta,
        sigma2=sigma2,
        covariances=covariances,
        effects=effects,
        iterations=state.sweeps,
        converged=state.status == Status.CONVERGED,
        status=state.status,
        singular=jnp.array(
            [_singular(problem, *t) for t in zip(problem.terms, estimate.relative, strict=True)]
        ),
        dropped=~problem.fixed.kept,
        bound=objective,
        _relative=estimate.relative,
        _sampling=spread,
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
    return start.typical(problem) if plan.accelerate else start.identity(problem)


def _singular(problem: Problem, levels: Levels, relative: Float[Array, "q q"]) -> Bool[Array, ""]:
    return linalg.eigh(relative)[0][0] * problem.n / levels.n_seen < SINGULAR
