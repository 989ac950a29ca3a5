"""The door for `model/`: a fit with all of its inference, a step at a time, in whichever way is quickest."""

from collections.abc import Callable, Sequence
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
from jaxslopes.engine.backend.running import running, shard
from jaxslopes.engine.checks import as_rows, refuse_bad_input
from jaxslopes.engine.families import Family
from jaxslopes.engine.generalised import inference as generalised
from jaxslopes.engine.generalised.inference import Diagnosis, Inferred
from jaxslopes.engine.generalised.state import at_estimate
from jaxslopes.engine.inference.assemble import assemble
from jaxslopes.engine.inference.result import EffectErrors, Inference
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.sparsity import Sparsity
from jaxslopes.engine.options import choose_family, configure, one_of
from jaxslopes.engine.search.coordinates import Perturbations
from jaxslopes.engine.search.driver import State, Status, has_estimates
from jaxslopes.engine.search.solution import Solution
from jaxslopes.engine.solvers import predicted_seconds
from jaxslopes.engine.stages import Plan, Settings, Sums
from jaxslopes.engine.term import Rows, Term
from jaxslopes.errors import InputError

__all__ = ["Analysis", "Family", "analyse", "choose_family", "interruptible", "using"]

# A generalised fit makes so many passes that it sorts the rows first, if a term has this many effects.
SORTED_EFFECTS = 50_000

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
    errors: EffectErrors
    links: Any  # for the direct solver, `Linked.matrix`
    diagnosis: Diagnosis | None = None  # of a generalised fit


def analyse(
    y: Any,
    X: Any,
    terms: Sequence[Term],
    weights: Any,
    watch: Watch,
    *,
    jit: bool | None,
    all_devices: bool,
    family: Family | None = None,
    offset: Any = None,
    **options: Any,
) -> Analysis:
    """Takes the same steps as `fit` and `infer`, with their options. The arrays are NumPy's, with valid ids.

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
        watch("finding standard errors", sweeps, float(state.change))
        inferred = run.call(_infer, problem, sums, state if family else None, solution, settings.seed, plan)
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
