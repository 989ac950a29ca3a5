"""All inference for a solution, from either solver."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, apply, linalg, xp
from jaxslopes.engine.inference.columns import inverse_columns
from jaxslopes.engine.inference.determinant import estimate_log_det, log_det
from jaxslopes.engine.inference.effects import effect_errors
from jaxslopes.engine.inference.links import Linked
from jaxslopes.engine.inference.ols import compare_ols
from jaxslopes.engine.inference.result import EffectErrors, Errors, Inference
from jaxslopes.engine.levels.cholesky import Gram, invert
from jaxslopes.engine.levels.dense import Dense
from jaxslopes.engine.levels.equations import mixed_model_equations
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import congruence, post_multiply
from jaxslopes.engine.likelihood.deviance import evaluate
from jaxslopes.engine.rows.noise import bits
from jaxslopes.engine.search import units
from jaxslopes.engine.search.coordinates import Perturbations
from jaxslopes.engine.search.solution import Solution


class Solves(NamedTuple):
    """What inference needs from a solver."""

    gls: Float[Array, "p p"]  # (XᵀV⁻¹X)⁻¹, to which the paper's (48) to (50) reduce
    fits: list[Float[Array, "p levels q"]]  # ZᵀV⁻¹X @ gls
    log_det: Float[Array, ""]  # of V and XᵀV⁻¹X
    log_det_error: Float[Array, ""]
    effects: EffectErrors | None
    converged: Bool[Array, ""]


def _direct(problem: Problem, gram: Gram, relative: list[Array], effects: bool) -> Solves:
    point, errors = evaluate(problem, gram, relative, True), None
    gls, roots = point.gls.T @ point.gls, point.roots
    columns = [post_multiply(each, point.gls) for each in point.factor.unstack(point.fixed)]
    fits = [apply(root.inverse.T, each).transpose(2, 0, 1) for root, each in zip(roots, columns, strict=True)]
    if effects:
        inverse, fixed = invert(point.factor), linalg.cholesky(gls)
        variances = [
            congruence(root.exact, blocks) for root, blocks in zip(roots, inverse.blocks, strict=True)
        ]
        whitened = [post_multiply(each, linalg.invert_lower(fixed).T) for each in columns]
        factors = [
            -apply(root.exact, each).transpose(2, 0, 1) for root, each in zip(roots, whitened, strict=True)
        ]
        linked = Linked.of(point.factor, inverse, roots)
        errors = EffectErrors(variances, [0 * each for each in variances], fixed.T, factors, linked)
    return Solves(gls, fits, point.log_det, xp.zeros(()), errors, xp.isfinite(point.log_det))


def _iterative(
    problem: Problem, dense: Dense, relative: list[Array], seed: Array, effects: bool, likelihood: bool
) -> Solves:
    equations, p = mixed_model_equations(problem, dense, relative), len(problem.ols)
    columns, solved = inverse_columns(equations)
    value, error, probed, errors, drawn = xp.zeros(()), xp.zeros(()), xp.array(True), None, xp.array(True)
    if likelihood:
        value, error, probed = estimate_log_det(equations, bits(seed, 1))
    if effects:
        errors, drawn = effect_errors(equations, columns, bits(seed, 2))
    return Solves(columns.dense[:p, :p], columns.fits, value, error, errors, solved & probed & drawn)


def solves_at(
    problem: Problem, sums: Gram | Dense, relative: list[Array], seed: Array, effects: bool, likelihood: bool
) -> Solves:
    if isinstance(sums, Gram):
        return _direct(problem, sums, relative, effects)
    return _iterative(problem, sums, relative, seed, effects, likelihood)


def assemble(
    problem: Problem, sums: Any, solution: Solution, seed: Array, effects: bool
) -> tuple[Inference, EffectErrors | None]:
    relative, sigma2, p = solution._relative, solution.sigma2 / problem.y_scale**2, len(problem.ols)
    solves = solves_at(problem, sums, relative, seed, effects, solution._sampling is not None)
    gls, solved = solves.gls, solves.converged
    known = problem.fixed.kept & problem.valid & solved

    # The covariance of β̂ is kept as a root too, from which a linear combination's variance does not cancel.
    factor = linalg.cholesky(gls)
    root = xp.sqrt(solution.sigma2) * factor.T @ problem.fixed.used.T
    covariance = xp.where(xp.outer(known, known), root.T @ root, xp.nan)
    errors = xp.sqrt(xp.diagonal(covariance))

    slopes = [xp.tensordot(fits, fits, axes=(1, 1)) for fits in solves.fits if solution._sampling is not None]

    def propagate(changes: Perturbations) -> tuple[Errors, Array]:
        whitener = linalg.invert_lower(factor)
        moves = whitener @ _perturbed(gls, slopes, relative, changes) @ whitener.T
        outward = (
            units.perturbations_out(problem, changes, solution.sigma2),
            xp.sum(moves @ root * root[None], axis=1),
        )
        norms = jax.tree.map(lambda each: xp.linalg.norm(each, axis=0), outward)
        return Errors(norms[0].covariances, norms[0].sigma2, norms[1] / (2 * errors)), moves

    sampling = noise = log_likelihood = log_likelihood_se = variances = None
    moves, df = xp.zeros((0, p, p)), xp.where(known, xp.inf, xp.nan)
    if solution._sampling is not None:
        sampling, moves = propagate(solution._sampling)
        df = (errors / sampling.standard_errors) ** 2 / 2
        noise = (
            jax.tree.map(xp.zeros_like, sampling)
            if solution._noise is None
            else propagate(solution._noise)[0]
        )
        restricted = solution.method == "reml"
        deviance = problem.df(restricted) * (1 + xp.log(2 * xp.pi * sigma2)) + solves.log_det
        deviance = deviance if restricted else deviance + log_det(gls)
        log_likelihood = xp.where(solved, units.log_likelihood_out(problem, deviance, restricted), xp.nan)
        log_likelihood_se = solves.log_det_error / 2
    if solves.effects is not None:
        by_term = zip(problem.terms, solves.effects.variances, strict=True)
        variances = [solution.sigma2 * congruence(levels.columns.basis, each) for levels, each in by_term]
    inference = Inference(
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
        _fixed_digest=xp.array([problem.fixed.kept.sum(), xp.log(problem.y_scale), problem.fixed.log_volume]),
        conditional_variances=variances,
    )
    return inference, solves.effects


def _perturbed(
    gls: Array, slopes: list[Float[Array, "p q p q"]], relative: list[Array], changes: Perturbations
) -> Float[Array, "perturbations p p"]:
    """How the covariance of β̂ follows each perturbation of the variances, all over σ²."""
    total = changes.sigma2[:, None, None] * gls[None]
    for slope, matrix, moves in zip(slopes, relative, changes.covariances, strict=True):
        in_relative = moves - changes.sigma2[:, None, None] * matrix[None]
        total = total + xp.tensordot(in_relative, slope, axes=((1, 2), (1, 3)))
    return total
