"""How a linear model's residuals depart from independence and one variance, and the estimates of that.

Two rows' residuals have the covariance `s_n s_m K_nm`. A row's s is `exp(dispersion columns @ coefficients)`, or else σ,
over the root of its weight. K is zero between series. Within one it is `ρ^|t_n - t_m|` for "ar1", and ρ off its
diagonal of ones for "cs". For "us" it is a free matrix by visit, whose diagonal has a mean of 1 over the rows.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Real

CORRELATIONS = ("ar1", "cs", "us")


class Correlation(NamedTuple):
    """The rows may come in any order, but no series has a time twice."""

    name: str
    series: Int[np.ndarray, " rows"]
    times: Real[np.ndarray, " rows"]  # for "cs" and "us", each row's visit, counted from 0
    n_visits: int = 0  # for those two


class Residuals(NamedTuple):
    """Every row must have a positive weight."""

    correlation: Correlation | None = None
    dispersion: Float[np.ndarray, "rows d"] | None = None  # independent columns, with or without a constant
    known: bool = False  # σ is 1, so the weights are the inverses of the variances


class ResidualParameters(NamedTuple):
    """Those that the model lacks are empty. As perturbations, each has one more axis in front."""

    dispersion: Float[np.ndarray, "*perturbations d"]
    rho: Float[np.ndarray, "*perturbations 1"]
    visits: Float[np.ndarray, "*perturbations visits visits"]  # K, for "us"


class ResidualEstimates(NamedTuple):
    values: ResidualParameters
    sampling: ResidualParameters  # their errors, in the same perturbations as the covariances' and σ²'s
