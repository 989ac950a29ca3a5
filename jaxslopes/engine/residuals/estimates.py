"""From the free parameters and σ² to the estimates that a user sees, with their errors by the delta method."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslopes.engine.inputs.residuals import ResidualEstimates, ResidualParameters
from jaxslopes.engine.residuals.correlations import Unstructured
from jaxslopes.engine.residuals.model import ResidualModel


class Varying(NamedTuple):
    """A value, and its change in each of some perturbations."""

    value: Any
    changes: Any


def reported(model: ResidualModel, free: Varying, log_sigma2: Varying) -> tuple[ResidualEstimates, Varying]:
    """The estimates, and the logarithm of the residual variance's mean over the rows. It runs on NumPy."""
    dispersion, regressions = model.dispersion, model.regressions
    of_dispersion, of_correlation = map(Varying, model.split(free.value), model.split(free.changes))
    count = len(free.changes)
    rho = Varying(np.zeros(0), np.zeros((count, 0)))
    visits = Varying(np.zeros((0, 0)), np.zeros((count, 0, 0)))
    if regressions:
        value, slopes = regressions.reported(of_correlation.value)
        found = Varying(value, np.tensordot(of_correlation.changes, slopes, axes=1))
        rho, visits = (rho, found) if isinstance(regressions, Unstructured) else (found, visits)

    log_sds, sd_slopes = dispersion.log_sds(of_dispersion.value)
    variances = np.exp(2 * log_sds[:, 0])
    log_mean = _plus(log_sigma2, _log_mean(regressions, visits, variances))
    if isinstance(regressions, Unstructured):
        # σ² takes K's scale, unless there is a dispersion with no constant to hold that.
        size = _log_mean(regressions, visits, np.ones_like(variances))
        variances = variances * np.diagonal(visits.value)[_own_visits(regressions)]
        if len(dispersion.basis) and not dispersion.constant.any():
            size = Varying(-log_sigma2.value, -log_sigma2.changes)
        changes = visits.changes - np.multiply.outer(size.changes, visits.value)
        visits = Varying(visits.value / np.exp(size.value), changes / np.exp(size.value))
        log_sigma2 = _plus(log_sigma2, size)
    in_mean = 2 * of_dispersion.changes @ (variances @ sd_slopes) / variances.sum()

    level, level_slope = dispersion.level(of_dispersion.value)
    log_sigma2 = _plus(log_sigma2, Varying(-2 * level, -2 * of_dispersion.changes @ level_slope))
    coefficients = [
        own @ dispersion.basis.T + np.multiply.outer(scale, dispersion.constant) / 2
        for own, scale in zip(of_dispersion, log_sigma2, strict=True)
    ]
    estimates = ResidualEstimates(*map(ResidualParameters, coefficients, rho, visits))
    return estimates, _plus(log_mean, Varying(0, in_mean))


def _log_mean(regressions: Any, visits: Varying, factors: Float[np.ndarray, " rows"]) -> Varying:
    """Of the rows' entries on K's diagonal times these factors, which count as fixed."""
    if not isinstance(regressions, Unstructured):
        return Varying(np.log(factors.mean()), 0)
    shares = np.bincount(_own_visits(regressions), factors, len(visits.value)) / len(factors)
    mean = np.diagonal(visits.value) @ shares
    return Varying(np.log(mean), np.diagonal(visits.changes, axis1=1, axis2=2) @ shares / mean)


def _own_visits(regressions: Unstructured) -> Any:
    return regressions.visits[regressions.kinds, 0]


def _plus(first: Varying, second: Varying) -> Varying:
    return Varying(first.value + second.value, first.changes + second.changes)
