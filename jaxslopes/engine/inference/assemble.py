"""All inference for a solution, from one run of solves."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxslopes.engine.backend import linalg
from jaxslopes.engine.inference import columns, determinant
from jaxslopes.engine.inference.effects import draws_job, effect_errors
from jaxslopes.engine.inference.ols import compare_ols
from jaxslopes.engine.inference.result import Errors, Inference
from jaxslopes.engine.levels import jobs
from jaxslopes.engine.levels.dense import Dense
from jaxslopes.engine.levels.equations import mixed_model_equations
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.rows.noise import as_key
from jaxslopes.engine.search import units
from jaxslopes.engine.search.coordinates import Perturbations
from jaxslopes.engine.search.solution import Solution


def assemble(problem: Problem, dense: Dense, solution: Solution, seed: Array, effects: bool) -> Inference:
    key = as_key(seed)
    relative, sigma2 = solution._relative, solution.sigma2 / problem.y_scale**2
    equations, p = mixed_model_equations(problem, dense, relative), len(problem.ols)
    if equations.rest:
        work = {"columns": columns.columns_job(equations)}
        if solution._sampling is not None:
            work["remainder"] = determinant.remainder_job(equations, jax.random.fold_in(key, 2**31))
        if effects:
            work["draws"] = draws_job(equations, jax.random.fold_in(key, 2**31 + 1))
        tallies, solved = jobs.run(equations, work)
    else:
        tallies, solved = {"columns": columns.all_columns(equations)}, jnp.array(True)
    inverse = tallies["columns"]._replace(dense=(tallies["columns"].dense + tallies["columns"].dense.T) / 2)
    gls, known = inverse.dense[:p, :p], problem.fixed.kept & problem.valid & solved

    # The covariance of β̂ is kept as a root too, from which a linear combination's variance does not cancel.
    factor = linalg.cholesky(gls)
    root = jnp.sqrt(solution.sigma2) * factor.T @ problem.fixed.used.T
    covariance = jnp.where(jnp.outer(known, known), root.T @ root, jnp.nan)
    errors = jnp.sqrt(jnp.diagonal(covariance))

    def propagate(spread: Perturbations) -> tuple[Errors, Array]:
        whitener = linalg.invert_lower(factor)
        moves = whitener @ columns.perturbed(inverse, relative, spread) @ whitener.T
        outward = (
            units.perturbations_out(problem, spread, solution.sigma2),
            jnp.sum(moves @ root * root[None], axis=1),
        )
        norms = jax.tree.map(lambda each: jnp.linalg.norm(each, axis=0), outward)
        return Errors(norms[0].covariances, norms[0].sigma2, norms[1] / (2 * errors)), moves

    sampling = noise = log_likelihood = log_likelihood_se = None
    moves, df = jnp.zeros((0, p, p)), jnp.where(known, jnp.inf, jnp.nan)
    if solution._sampling is not None:
        sampling, moves = propagate(solution._sampling)
        df = (errors / sampling.standard_errors) ** 2 / 2
        noise = (
            jax.tree.map(jnp.zeros_like, sampling)
            if solution._noise is None
            else propagate(solution._noise)[0]
        )
        restricted = solution.method == "reml"
        remainder = tallies.get("remainder", determinant.no_remainder())
        log_det = (
            determinant.known_part(equations) + remainder.mean + (not restricted) * determinant.log_det(gls)
        )
        deviance = problem.df(restricted) * (1 + jnp.log(2 * jnp.pi * sigma2)) + log_det
        log_likelihood = jnp.where(solved, units.log_likelihood_out(problem, deviance, restricted), jnp.nan)
        log_likelihood_se = remainder.error / 2
    return Inference(
        beta=solution.beta,
        covariance=covariance,
        standard_errors=errors,
        df=df,
        log_likelihood=log_likelihood,
        log_likelihood_se=log_likelihood_se,
        variance_errors=sampling,
        monte_carlo_errors=noise,
        ols=compare_ols(problem, relative, sigma2, gls),
        converged=solved & solution.converged & problem.valid,
        _root=root,
        _covariance_perturbations=moves,
        _fixed_digest=jnp.array(
            [problem.fixed.kept.sum(), jnp.log(problem.y_scale), problem.fixed.log_volume]
        ),
        _effects=effect_errors(equations, inverse, tallies.get("draws"), solution.sigma2)
        if effects
        else None,
    )
