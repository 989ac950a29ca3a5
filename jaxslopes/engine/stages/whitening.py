"""What a fit with structured residuals, or with no random term, does on the host: before the search, and with its results."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxslopes.engine.backend.arrays import using
from jaxslopes.engine.covariances.coordinates import Perturbations
from jaxslopes.engine.generalised.families import Family
from jaxslopes.engine.inference.assemble import Inferred
from jaxslopes.engine.inference.result import Inference
from jaxslopes.engine.inputs.checks import as_array
from jaxslopes.engine.inputs.options import VARIATIONAL_METHODS
from jaxslopes.engine.inputs.residuals import ResidualEstimates, Residuals
from jaxslopes.engine.inputs.term import Term
from jaxslopes.engine.residuals import estimates
from jaxslopes.engine.residuals.correlations import Autoregressive, CompoundSymmetric
from jaxslopes.engine.residuals.estimates import Varying
from jaxslopes.engine.residuals.layout import Layout, blank_term, lay_out
from jaxslopes.engine.search.solution import Solution
from jaxslopes.engine.stages.coding import as_coded_rows
from jaxslopes.errors import InputError


def whitened(
    y: Any, X: Any, terms: Sequence[Term], weights: Any, residuals: Residuals, method: str
) -> Layout:
    """The rows as the search starts with them. There may be no terms."""
    if method in VARIATIONAL_METHODS:
        raise InputError(
            f'method="{method}" cannot fit correlated or unequal residuals; use method="reml" or method="ml"'
        )
    rows = as_coded_rows(y, X, terms or [blank_term(len(y))], weights, allowed=False).rows
    return lay_out(rows, residuals, blank=not terms)


def reported(
    layout: Layout, free: Any, solution: Solution, sampling: Perturbations
) -> tuple[ResidualEstimates, Solution, Perturbations]:
    """The residuals' estimates; and the solution and its errors, with the mean residual variance for σ²."""
    moves = np.zeros((len(sampling.sigma2), 0)) if sampling.residuals is None else sampling.residuals
    free = Varying(layout.model.start if free is None else free, moves)
    with using(np):
        found, log_mean = estimates.reported(
            layout.model, free, Varying(np.log(solution.sigma2), sampling.sigma2)
        )
    return found, replace(solution, sigma2=np.exp(log_mean.value)), sampling._replace(sigma2=log_mean.changes)


def least_rho(layout: Layout) -> float:
    """The bound below on the residuals' ρ. It is -1 if they have none."""
    regressions = layout.model.regressions
    if isinstance(regressions, CompoundSymmetric):
        return 1 / (1 - regressions.longest)
    return 0.0 if isinstance(regressions, Autoregressive) and not regressions.signed else -1.0


def blank_for(y: Any, terms: Any, family: Family | None) -> list[Term]:
    """The blank term, if a generalised model was given no other."""
    none = isinstance(terms, Sequence) and not terms
    return [blank_term(len(as_array(y, "y", (None,))))] if family and none else []


def inference_without_last(inference: Inference) -> Inference:
    """The inference without its last term, which is the blank one."""
    errors = inference.variance_errors, inference.monte_carlo_errors
    sampling, noise = (each and each._replace(covariances=each.covariances[:-1]) for each in errors)
    variances = inference.conditional_variances and inference.conditional_variances[:-1]
    return replace(
        inference, variance_errors=sampling, monte_carlo_errors=noise, conditional_variances=variances
    )


def without_last(solution: Solution) -> Solution:
    """The solution without its last term, which is the blank one."""
    return replace(
        solution,
        covariances=solution.covariances[:-1],
        effects=solution.effects[:-1],
        singular=solution.singular[:-1],
        unbounded=None if solution.unbounded is None else solution.unbounded[:-1],
    )


def without_blank(solution: Solution, inferred: Inferred) -> tuple[Solution, Inferred]:
    """The results without their last term. Its `linked` errors stay, for `links_without_blank`."""
    solution = without_last(solution)
    errors, sampling, inference = inferred.errors, inferred.sampling, inferred.inference
    assert errors and sampling and inference.conditional_variances
    fixed, columns = inferred.whitenings
    return solution, inferred._replace(
        inference=replace(inference, conditional_variances=inference.conditional_variances[:-1]),
        errors=errors._replace(
            variances=errors.variances[:-1], own=errors.own[:-1], factors=errors.factors[:-1]
        ),
        whitenings=(fixed, columns[:-1]),
        relative=inferred.relative[:-1],
        sampling=sampling._replace(covariances=sampling.covariances[:-1]),
    )


def links_without_blank(links: Any) -> Any:
    """`Linked.matrix` without the last effect and the first error, since the blank term is eliminated first."""
    half = links.shape[0] // 2
    kept = np.r_[: half - 1, half + 1 : 2 * half]
    return links[kept][:, kept] if len(kept) else None
