"""The array door to uncertainty: `infer`. It is apart from `fit`, so that estimates alone cost less."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxslopes.engine.blocks import units
from jaxslopes.engine.blocks.problem import Problem, prepare
from jaxslopes.engine.blocks.system import system
from jaxslopes.engine.checks import as_rows, explain_values, float64, is_traced
from jaxslopes.engine.fit import on_device
from jaxslopes.engine.inference.fixed import beta_covariance
from jaxslopes.engine.inference.ols import OlsComparison, compare_ols
from jaxslopes.engine.passes.rows import Rows
from jaxslopes.engine.solution import Solution
from jaxslopes.engine.term import Term, width
from jaxslopes.errors import FitWarning, InputError


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Inference:
    """The uncertainty of a solution. Entries for a dropped column of X are NaN.

    Attributes:
        covariance: Of the fixed effects, at the estimated variances.
        standard_errors: The square roots of its diagonal.
        statistics: Each fixed effect over its standard error.
        p_values: Of two-sided z-tests against zero.
        ols: What OLS would have given, with its naivety and inefficiency.
        converged: Whether the fit and the solves behind these figures converged.
    """

    covariance: Float[Array, "p p"]
    standard_errors: Float[Array, " p"]
    statistics: Float[Array, " p"]
    p_values: Float[Array, " p"]
    ols: OlsComparison
    converged: Bool[Array, ""]


def infer(
    y: ArrayLike, X: ArrayLike, terms: Sequence[Term], solution: Solution, *, weights: ArrayLike | None = None
) -> Inference:
    """Standard errors and tests for a solution, given the arrays that `fit` was given.

    Its time is linear in the rows. Like `fit`, it works inside `jax.jit` and under `jax.vmap`.
    """
    with float64(y, X, terms, solution, weights):
        rows = as_rows(y, X, terms, weights)
        shapes = [rows.X.shape[1:], *((term.n_levels, width(term)) for term in rows.terms)]
        if not isinstance(solution, Solution) or shapes != [
            a.shape for a in (solution.beta, *solution.effects)
        ]:
            raise InputError("solution must be what fit returned for these arrays, but its shapes differ")
        inference = _infer(on_device(rows), solution)
    if not is_traced(inference) and not inference.converged:
        explain_values(rows)
        warnings.warn("the fit or its standard errors did not converge", FitWarning, stacklevel=2)
    return inference


@jax.jit
def infer_prepared(problem: Problem, solution: Solution) -> Inference:
    relative, sigma2 = units.variances_in(problem, solution.covariances, solution.sigma2)
    gls, solved = beta_covariance(problem, system(problem, relative))
    basis, known = problem.fixed.used, problem.fixed.kept & problem.valid
    covariance = jnp.where(jnp.outer(known, known), solution.sigma2 * basis @ gls @ basis.T, jnp.nan)
    errors = jnp.sqrt(jnp.diagonal(covariance))
    statistics = solution.beta / errors
    return Inference(
        covariance=covariance,
        standard_errors=errors,
        statistics=statistics,
        p_values=erfc(jnp.abs(statistics) / jnp.sqrt(2)),
        ols=compare_ols(problem, relative, sigma2, gls),
        converged=solved & solution.converged & problem.valid,
    )


@jax.jit
def _infer(rows: Rows, solution: Solution) -> Inference:
    return infer_prepared(prepare(rows), solution)
