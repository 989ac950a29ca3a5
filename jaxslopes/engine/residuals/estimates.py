"""From the free parameters and σ² to the estimates that a user sees, with their errors by the delta method. It is NumPy."""

import numpy as np
from jaxtyping import Float

from jaxslopes.engine.backend import Array, xp
from jaxslopes.engine.inputs.residuals import ResidualEstimates, ResidualParameters
from jaxslopes.engine.residuals.correlations import Unstructured
from jaxslopes.engine.residuals.model import ResidualModel


def reported(
    model: ResidualModel,
    free: Float[Array, " m"],
    sigma2: Float[Array, ""],
    moves: Float[Array, "perturbations m"],
    in_sigma2: Float[Array, " perturbations"],
) -> tuple[ResidualEstimates, Float[Array, ""], Float[Array, " perturbations"]]:
    """The estimates and their changes for these moves of the parameters and relative changes of σ².

    It also gives the residual variance's mean over the rows, and that mean's relative changes.
    """
    dispersion, regressions = model.dispersion, model.regressions
    count = len(moves)
    of_dispersion, of_correlation = model.split(free)
    in_dispersion, in_correlation = model.split(moves)
    variances = xp.exp(2 * dispersion.columns @ of_dispersion)
    rho = xp.zeros(0), xp.zeros((count, 0))
    visits = xp.zeros((0, 0)), xp.zeros((count, 0, 0))
    in_mean = in_sigma2
    scale, in_scale = sigma2, in_sigma2
    if isinstance(regressions, Unstructured):
        covariance, slopes = regressions.reported(of_correlation)
        changes = xp.tensordot(in_correlation, slopes, axes=1)
        own = regressions.visits[regressions.kinds, 0]
        by_visit = xp.diagonal(covariance)
        in_visits = xp.diagonal(changes, axis1=1, axis2=2) / by_visit[None]

        def shares(weights: Array) -> Array:
            return np.bincount(own, weights, minlength=len(by_visit)) / weights.sum()

        # σ² takes K's scale, unless the dispersion has no constant to hold it.
        held = len(dispersion.basis) > 0 and not dispersion.constant.any()
        size = 1 / sigma2 if held else by_visit[own].mean()
        in_size = -in_sigma2 if held else in_visits @ shares(by_visit[own])
        visits = covariance / size, (changes - in_size[:, None, None] * covariance[None]) / size
        scale, in_scale = sigma2 * size, in_sigma2 + in_size
        variances = variances * by_visit[own]
        in_mean = in_mean + in_visits @ shares(variances)
    elif regressions:
        value, slopes = regressions.reported(of_correlation)
        rho = value, in_correlation @ slopes
    in_mean = in_mean + 2 * in_dispersion @ (variances @ dispersion.columns) / variances.sum()
    coefficients = (
        dispersion.basis @ of_dispersion + dispersion.constant * xp.log(scale) / 2,
        in_dispersion @ dispersion.basis.T + xp.outer(in_scale, dispersion.constant) / 2,
    )
    values, changes = (ResidualParameters(*each) for each in zip(coefficients, rho, visits, strict=True))
    return ResidualEstimates(values, changes), sigma2 * variances.mean(), in_mean
