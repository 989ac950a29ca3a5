"""Where a generalised fit keeps the coefficients of its dispersion and of its zero inflation."""

from dataclasses import replace

import numpy as np

from jaxslopes.model.record import distribution
from jaxslopes.model.record.parts import Generalised


def positions(fit: Generalised) -> dict[str, int]:
    """For each of "dispersion" and "zero" that the family has, its position among the named parameters."""
    family = distribution.family_of(fit)
    found = {} if family.dispersion is None else {"dispersion": family.dispersion}
    return found | ({"zero": len(fit.parameters) - 1} if fit.inflated else {})


def places(fit: Generalised) -> dict[str, slice]:
    """The rows of `parameter_covariance` that belong to each of those parts."""
    names = {k: name for name, k in positions(fit).items()}
    found = {}
    end = len(fit.parameter_covariance)
    for k in reversed(range(len(fit.limits))):
        width = len(fit.submodels[names[k]]) if k in names else 1
        if k in names:
            found[names[k]] = slice(end - width, end)
        end -= width
    return found


def is_log_series(fit: Generalised | None) -> bool:
    """Whether truncated counts are at their limit of greatest dispersion, where the mean before truncation is zero."""
    if not (fit and fit.truncated and fit.at_limit):
        return False
    one = np.ones(1)
    # At the other limit they are Poisson, and this is 1.
    return bool(distribution.Distribution(replace(fit, truncated=False)).variance(0 * one, one)[0] > 2)


def n_parameters(fit: Generalised) -> int:
    """How many numbers the family estimates, with every coefficient of its parts."""
    return len(fit.parameters) + sum(len(each) - 1 for each in fit.submodels.values())


def at_limit(fit: Generalised, part: str) -> bool:
    """Whether the rows cannot tell the part from its limit, where the model is a simpler one."""
    return fit.limits[positions(fit)[part]]
