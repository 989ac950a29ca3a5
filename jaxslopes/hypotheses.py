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
    root: Float[np.ndarray, "p p"],
    spread: Float[np.ndarray, "perturbations p p"],
) -> WaldTest:
    """An F-test, with Fai and Cornelius's degrees of freedom. β̂ has covariance `rootᵀ (I ± spread) root`."""
    matrix = np.atleast_2d(np.asarray(contrasts, float))
    known = root.any(axis=0)
    if matrix.shape[1:] != known.shape or not np.isfinite(matrix).all() or not matrix.any():
        raise InputError(f"contrasts must be finite, not all zero, and have {known.size} columns")
    if matrix[:, ~known].any():
        raise InputError("the contrasts involve a fixed column that was dropped")
    matrix = matrix[matrix.any(axis=1)]
    errors = matrix @ root.T
    scales = np.linalg.norm(errors, axis=1, keepdims=True)
    left, sizes, components = np.linalg.svd(errors / scales, full_matrices=False)
    rank = int(np.sum(sizes > 1e-11 * sizes[0]))
    statistic = np.mean((matrix / scales @ beta @ left[:, :rank] / sizes[:rank]) ** 2)
    # As in lmerTest, each principal component of the contrasts' covariance has its own degrees of freedom.
    principal = np.linalg.svd(errors @ components[:rank].T, full_matrices=False).Vh @ components[:rank]
    with np.errstate(divide="ignore"):
        each = 2 / np.sum(np.sum(principal @ spread * principal, axis=2) ** 2, axis=0)
        df = 2 + 1 / np.mean(1 / (each - 2)) if each.min() > 2 else each[0] if np.ptp(each) < 1e-8 else 2
    tail = special.chdtrc(rank, rank * statistic) if np.isinf(df) else special.fdtrc(rank, df, statistic)
    return WaldTest(float(statistic), rank, float(df), float(tail))
