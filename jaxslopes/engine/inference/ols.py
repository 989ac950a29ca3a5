"""What ignoring the random effects would cost: OLS's naivety and inefficiency."""

from typing import NamedTuple

from jaxtyping import Float

from jaxslopes.engine.backend import Array, apply, linalg, xp
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import gram


class Ratio(NamedTuple):
    """A ratio of two variances, for each coefficient and for the worst linear combination of them."""

    each: Float[Array, " p"]
    worst: Float[Array, ""]
    combination: Float[Array, " p"]  # of unit length, with its largest entry positive


class OlsComparison(NamedTuple):
    beta: Float[Array, " p"]
    standard_errors: Float[Array, " p"]  # as OLS would report them
    naivety: Ratio  # OLS's true variance over the variance that it reports
    inefficiency: Ratio  # OLS's true variance over that of the mixed model's estimate


def compare_ols(
    problem: Problem, relative: list[Float[Array, "q q"]], sigma2: Array, gls: Float[Array, "p p"]
) -> OlsComparison:
    """OLS's estimates, and the ratios of the paper's section 5.3.

    `gls` is the covariance of β̂ over σ². As `XᵀX = I` here, OLS's true covariance is `XᵀVX`.
    """
    identity = xp.eye(len(gls))
    kept = problem.fixed.kept
    by_term = zip(problem.terms, relative, strict=True)
    true = identity + sum(gram(levels.ZX, apply(matrix, levels.ZX)) for levels, matrix in by_term)
    true = xp.where(xp.outer(kept, kept), true, 0)
    reported = identity * problem.n / (problem.n - kept.sum())
    errors = problem.y_scale * xp.sqrt(_variances(problem, reported))
    return OlsComparison(
        beta=problem.ols,
        standard_errors=xp.where(kept, errors, xp.nan),
        naivety=_ratio(problem, sigma2 * true, reported),
        inefficiency=_ratio(problem, true, gls),
    )


def _variances(problem: Problem, covariance: Float[Array, "p p"]) -> Float[Array, " p"]:
    """The diagonal of a covariance of β, for the caller's columns of X."""
    return xp.sum(problem.fixed.used @ covariance * problem.fixed.used, axis=1)


def _ratio(problem: Problem, top: Float[Array, "p p"], bottom: Float[Array, "p p"]) -> Ratio:
    """The ratios of variances under two covariances of β. The worst is their largest generalised eigenvalue."""
    if not len(top):
        return Ratio(xp.zeros(0), xp.array(xp.nan, float), xp.zeros(0))
    whitener = linalg.invert_lower(linalg.cholesky(bottom))
    values, vectors = linalg.eigh(whitener @ top @ whitener.T)
    combination = xp.where(problem.fixed.kept, problem.fixed.inverse.T @ whitener.T @ vectors[:, -1], 0)
    largest = combination[xp.abs(combination).argmax()]
    combination /= xp.linalg.norm(combination) * xp.sign(largest)
    return Ratio(_variances(problem, top) / _variances(problem, bottom), values[-1], combination)
