"""The door for `model/`: a fit with all of its inference, a step at a time, in whichever way is quickest."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxslopes import memory
from jaxslopes.engine import stages
from jaxslopes.engine.backend import Array
from jaxslopes.engine.backend.arrays import using
from jaxslopes.engine.backend.interrupts import interruptible
from jaxslopes.engine.backend.passes import in_order
from jaxslopes.engine.backend.running import Run, running, shard
from jaxslopes.engine.checks import as_rows, refuse_bad_input
from jaxslopes.engine.families import FAMILIES, Family
from jaxslopes.engine.generalised import inference as generalised
from jaxslopes.engine.generalised.inference import Diagnosis, Inferred
from jaxslopes.engine.generalised.sites import Observed, derivatives
from jaxslopes.engine.generalised.state import at_estimate
from jaxslopes.engine.inference.assemble import assemble
from jaxslopes.engine.inference.kenward_roger import Adjustment, kenward_roger
from jaxslopes.engine.inference.result import EffectErrors, Inference
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.sparsity import Sparsity
from jaxslopes.engine.options import choose_family, configure, one_of
from jaxslopes.engine.search.coordinates import Perturbations
from jaxslopes.engine.search.driver import State, Status, has_estimates
from jaxslopes.engine.search.solution import Solution
from jaxslopes.engine.solvers import choose_solver, predicted_seconds
from jaxslopes.engine.stages import Plan, Settings, Sums
from jaxslopes.engine.surface import GeneralisedSurface, LinearSurface, Surface
from jaxslopes.engine.term import Rows, Term
from jaxslopes.errors import InputError

__all__ = [
    "FAMILIES",
    "Analysis",
    "Family",
    "Observed",
    "Surface",
    "Term",
    "adjustment",
    "analyse",
    "choose_family",
    "derivatives",
    "estimate",
    "exact_seconds",
    "interruptible",
    "surface",
    "using",
]

# A generalised fit makes so many passes that it sorts the rows first, if a term has this many effects.
SORTED_EFFECTS = 50_000
EXACT: dict[str, Any] = {"solver": "direct", "jit": False, "all_devices": False}

Watch = Callable[[str, int, float], None]  # the stage, the sweeps so far, and the last change


class Analysis(NamedTuple):
    """All in NumPy. From `relative` on, each term's arrays are for its columns `Z @ basis`, and β's for X."""

    solution: Solution
    inference: Inference
    jit: bool
    bases: list[Float[np.ndarray, "q q"]]
    relative: list[Float[Array, "q q"]]  # the covariances
    sampling: Perturbations | None  # their sampling error, and that of σ² over σ²
    fixed_sampling: Float[Array, "perturbations p p"]  # that of β̂'s covariance, between its roots
    fixed_digest: Float[Array, "3"]  # equal for fits whose REML likelihoods can be compared
    aliases: Float[np.ndarray, "dropped p"]  # for each dropped column, a combination of X's that is zero
    whitening: tuple[Array, Array]  # a basis in which X is orthonormal with the weights, and its inverse
    errors: EffectErrors
    links: Any  # for the direct solver, `Linked.matrix`
    diagnosis: Diagnosis | None = None  # of a generalised fit


class Search(NamedTuple):
    """A finished search, while its way of running is still in force."""

    run: Run
    problem: Problem
    sums: Any
    state: State
    solution: Solution
    plan: Plan
    seed: Array


@contextmanager
def searched(
    y: Any,
    X: Any,
    terms: Sequence[Term],
    weights: Any,
    watch: Watch,
    *,
    jit: bool | None = None,
    all_devices: bool = False,
    family: Family | None = None,
    offset: Any = None,
    **options: Any,
) -> Iterator[Search]:
    """Takes the same steps as `fit`, with its options. The arrays are NumPy's, with valid ids.

    For an ordinal response, X's first column is ones.
    """
    one_of("jit", jit, (None, True, False))
    rows = as_rows(y, X, terms, weights, offset)
    rows = shard(_by_level(rows) if family else rows, all_devices, jit)
    plan, settings, sparsity = configure(
        rows, family=family, on_host=not jit and rows.place is None, **options
    )
    seconds = predicted_seconds(rows, plan.method, plan.solver, sparsity)
    with running(rows, jit, *seconds, fixed_weights=not family) as run:
        watch("compiling and " * run.jit + "summing the rows", 0, np.inf)
        problem, sums, state = run.call(_begin, run.rows, settings, sparsity, plan)
        problem, sweeps = problem._replace(rows=run.rows), 0
        while int(state.status) == Status.UNFINISHED and sweeps < np.asarray(settings.max_sweeps):
            sweeps += 1
            state = run.call(
                stages.advance, problem, sums, state, settings._replace(max_sweeps=np.int64(sweeps)), plan
            )
            watch("fitting", sweeps, float(state.change))
        solution = run.call(stages.finish, problem, state, plan)
        refuse_bad_input(rows, solution, family)
        if not has_estimates(int(solution.status)):
            reason = solution.message.removeprefix("not converged: ")
            raise InputError(f"{plan.method} cannot fit this model to these data: {reason}")
        yield Search(run, problem, sums, state, solution, plan, settings.seed)


def estimate(*arrays: Any, **options: Any) -> Solution:
    """With the arguments of `searched`, as are the next three."""
    with searched(*arrays, **options) as search:
        return jax.device_get(search.solution)


@contextmanager
def surface(*arrays: Any, **options: Any) -> Iterator[Surface | None]:
    """None if the fit did not converge."""
    with searched(*arrays, **options | EXACT) as (_, problem, sums, state, solution, plan, seed):
        if not solution.converged:
            yield None
        elif plan.family:
            yield GeneralisedSurface(stages.task(problem, sums, plan, seed), state)
        else:
            yield LinearSurface(problem, sums, state)


def adjustment(*arrays: Any, **options: Any) -> Adjustment:
    with searched(*arrays, **options | EXACT) as search:
        return search.run.call(kenward_roger, search.problem, search.sums, search.solution._relative)


def exact_seconds(y: Any, X: Any, terms: Sequence[Term], remedy: str) -> float:
    """A linear fit's predicted time with the direct solver. It raises if that would not fit in memory."""
    rows = as_rows(y, X, terms, None)
    return predicted_seconds(rows, "ml", *choose_solver(rows, "direct", on_host=True, remedy=remedy))[1]


def analyse(y: Any, X: Any, terms: Sequence[Term], weights: Any, watch: Watch, **options: Any) -> Analysis:
    """A fit with all that `infer` adds."""
    with searched(y, X, terms, weights, watch, **options) as (
        run,
        problem,
        sums,
        state,
        solution,
        plan,
        seed,
    ):
        watch("finding standard errors", int(state.sweeps), float(state.change))
        inferred = run.call(_infer, problem, sums, state if plan.family else None, solution, seed, plan)
    solution, (inference, diagnosis, errors, (fixed, columns), relative, sampling) = jax.device_get(
        (solution, inferred)
    )
    sigma, counts = np.sqrt(solution.sigma2), [term.n_levels for term in terms]
    return Analysis(
        solution,
        inference,
        bool(run.jit),
        bases=[sigma * each.basis for each in columns],
        relative=relative,
        sampling=sampling,
        fixed_sampling=inference._covariance_perturbations,
        fixed_digest=inference._fixed_digest,
        aliases=fixed.basis.T[~fixed.kept],
        whitening=(fixed.basis, fixed.inverse),
        errors=errors._replace(fixed_factor=sigma * errors.fixed_factor @ (fixed.basis * fixed.kept).T),
        links=errors.linked and errors.linked.matrix(counts),
        diagnosis=diagnosis,
    )


def _by_level(rows: Rows) -> Rows:
    if max(rows.sizes) < SORTED_EFFECTS or 4 * rows.X.nbytes > memory.available_memory():
        return rows
    return in_order(rows, np.argsort(rows.terms[rows.by_size[0]].ids, kind="stable"))


def _begin(
    rows: Rows, settings: Settings, sparsity: Sparsity | None, plan: Plan
) -> tuple[Problem, Sums, State]:
    problem = stages.prepare(rows, plan)
    without_rows = problem._replace(rows=None)  # type: ignore[arg-type]  # returning them would copy them
    return (
        without_rows,
        stages.solver_sums(problem, plan, sparsity),
        stages.begin(problem, settings, plan),
    )


def _infer(problem: Problem, sums: Sums, state: Any, solution: Solution, seed: Array, plan: Plan) -> Inferred:
    if plan.family:
        task = stages.task(problem, sums, plan, seed)
        return generalised.infer(task, at_estimate(state), solution, seed, effects=True, diagnose=True)
    inference, errors = assemble(problem, sums, solution, seed, effects=True)
    return Inferred(inference, None, errors, problem.whitenings, solution._relative, solution._sampling)
