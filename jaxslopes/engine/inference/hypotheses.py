"""Tests and intervals, in NumPy and SciPy."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

from jaxslopes.errors import InputError


class WaldTest(NamedTuple):
    statistic: float  # F: the chi-squared statistic over `df`
    df: int
    denominator_df: float
    p_value: float


def quantile(level: float, df: ArrayLike) -> np.ndarray:
    """How many standard errors a two-sided interval reaches."""
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    return special.stdtrit(np.minimum(np.asarray(df), 1e12), (1 + level) / 2)


def p_values(statistics: ArrayLike, df: ArrayLike) -> np.ndarray:
    return 2 * special.stdtr(np.minimum(np.asarray(df), 1e12), -np.abs(statistics))


def wald(
    contrasts: ArrayLike,
    beta: Float[np.ndarray, " p"],
    covariance: Float[np.ndarray, "p p"],
    spread: Float[np.ndarray, "perturbations p p"],
) -> WaldTest:
    """An F-test, with Fai and Cornelius's degrees of freedom. `spread` is the sampling error of `covariance`."""
    matrix, known = (
        np.atleast_2d(np.asarray(contrasts, float)),
        np.isfinite(np.diag(covariance)),
    )
    if matrix.shape[1:] != known.shape or not np.isfinite(matrix).all() or not matrix.any():
        raise InputError(f"contrasts must be finite, not all zero, and have {known.size} columns")
    if matrix[:, ~known].any():
        raise InputError("the contrasts involve a fixed column that was dropped")
    matrix = matrix[matrix.any(axis=1)][:, known]
    covariance = matrix @ covariance[np.ix_(known, known)] @ matrix.T
    # Components of the correlation matrix, so that the answer does not depend on units.
    errors = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    keep = values > 1e-12 * values[-1]
    components = (vectors[:, keep] / np.sqrt(values[keep])).T / errors @ matrix
    spread = spread[:, known][:, :, known]
    with np.errstate(divide="ignore"):
        each = 2 / np.sum(np.einsum("ca,rab,cb->rc", components, spread, components) ** 2, axis=0)
        df = each.min() if each.min() <= 2 else 2 + 1 / np.mean(1 / (each - 2))
    statistic, rank = np.mean((components @ beta[known]) ** 2), len(components)
    tail = special.chdtrc(rank, rank * statistic) if np.isinf(df) else special.fdtrc(rank, df, statistic)
    return WaldTest(float(statistic), rank, float(df), float(tail))
