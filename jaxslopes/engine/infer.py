"""The array door to uncertainty: `infer`. It is apart from `fit`, so that estimates alone cost less."""

from collections.abc import Sequence
from functools import partial

from jax.typing import ArrayLike

from jaxslopes.engine import stages
from jaxslopes.engine.backend import Array
from jaxslopes.engine.backend.arrays import is_traced
from jaxslopes.engine.backend.devices import call_on_mesh, on_device
from jaxslopes.engine.checks import as_rows, explain_values, float64
from jaxslopes.engine.generalised import inference as generalised
from jaxslopes.engine.generalised.state import begin
from jaxslopes.engine.inference.assemble import assemble
from jaxslopes.engine.inference.result import Inference
from jaxslopes.engine.levels.sparsity import Sparsity
from jaxslopes.engine.options import as_seed, choose_family
from jaxslopes.engine.responses import counted, for_family, with_ones, without_first
from jaxslopes.engine.rows.copies import drop_copies
from jaxslopes.engine.search.solution import Solution
from jaxslopes.engine.solvers import choose_solver, worth_compiling
from jaxslopes.engine.stages import Plan
from jaxslopes.engine.term import Rows, Term, width
from jaxslopes.errors import InputError, warn


def infer(
    y: ArrayLike,
    X: ArrayLike,
    terms: Sequence[Term],
    solution: Solution,
    *,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    family: str | None = None,
    link: str | None = None,
    effects: bool = False,
    seed: int = 0,
) -> Inference:
    """Standard errors, tests and the likelihood for a solution, given the arrays that `fit` was given.

    It uses the solution's solver. Like `fit`, it works inside `jax.jit` and under `jax.vmap`.

    Args:
        family: If it is given, it must be the solution's. So must `link`.
        effects: Also find the conditional variances of the random effects.
        seed: Fixes the iterative solver's draws.

    Examples:
        >>> data = jaxslopes.simulation.simulate("diagonal", 2000)
        >>> solution = jaxslopes.fit(data.y, data.X, data.terms)
        >>> jaxslopes.infer(data.y, data.X, data.terms, solution).standard_errors.shape
        (4,)
    """
    with float64(y, X, terms, solution, weights, offset, seed):
        rows = as_rows(y, X, terms, weights, offset)
        shapes = [rows.X.shape[1:], *((term.n_levels, width(term)) for term in rows.terms)]
        if not isinstance(solution, Solution) or shapes != [
            a.shape for a in (solution.beta, *solution.effects)
        ]:
            raise InputError("solution must be what fit returned for these arrays, but its shapes differ")
        if family not in (None, solution.family) or link not in (None, solution.link):
            raise InputError(f"the solution has the {solution.family} family and the {solution.link} link")
        rows, chosen = for_family(
            rows, choose_family(solution.family, solution.link), counted(rows, solution)
        )
        plan = Plan(solution.method, True, True, False, solution.solver, chosen)
        sparsity = worth_compiling(rows, choose_solver(rows, solution.solver)[1])
        given = drop_copies(on_device(rows)), solution, as_seed(seed), sparsity, plan
        inference = call_on_mesh(_with_effects if effects else _infer, *given)
    if not is_traced(inference) and not inference.converged:
        explain_values(rows, chosen)
        warn("the fit or its standard errors did not converge")
    return inference


def _infer(
    rows: Rows, solution: Solution, seed: Array, sparsity: Sparsity | None, plan: Plan, effects: bool = False
) -> Inference:
    problem = stages.prepare(with_ones(rows, plan.family), plan)
    sums = stages.solver_sums(problem, plan, sparsity)
    if plan.family is None:
        return assemble(problem, sums, solution, seed, effects)[0]
    task = stages.task(problem, sums, plan, seed)
    state = begin(problem, task.rule, plan.solver, solution._relative, solution._parameters)
    inference = generalised.infer(task, state, solution, seed, effects, diagnose=False).inference
    return without_first(inference) if plan.family.categories else inference


_with_effects = partial(_infer, effects=True)
