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
    matrix = matrix / np.linalg.norm(matrix @ root.T, axis=1, keepdims=True)
    left, sizes, components = np.linalg.svd(matrix @ root.T, full_matrices=False)
    rank = int(np.sum(sizes > 1e-11 * sizes[0]))
    statistic = np.mean((matrix @ beta @ left[:, :rank] / sizes[:rank]) ** 2)
    # Turn the components, so that those whose variance is well known are apart from those where it is not.
    moves = components[:rank] @ spread @ components[:rank].T
    turn = np.linalg.eigh(np.sum(moves @ moves, axis=0)).eigenvectors
    with np.errstate(divide="ignore"):
        each = 2 / np.sum(np.sum(moves @ turn * turn, axis=1) ** 2, axis=0)
        df = each.min() if each.min() <= 2 else 2 + 1 / np.mean(1 / (each - 2))
    tail = special.chdtrc(rank, rank * statistic) if np.isinf(df) else special.fdtrc(rank, df, statistic)
    return WaldTest(float(statistic), rank, float(df), float(tail))
