"""The table door for binary, count and ordinal responses: `glmm`."""

from typing import Any

from jaxslopes.engine.analysis import choose_family
from jaxslopes.errors import InputError
from jaxslopes.model.lmm import fit_table
from jaxslopes.model.model import Model


def glmm(
    formula: str,
    data: Any,
    *,
    family: str = "binomial",
    link: str | None = None,
    method: str = "ep",
    weights: str | None = None,
    solver: str = "auto",
    seed: int = 0,
    tol: float = 1e-6,
    max_sweeps: int | None = None,
    allow_saturated: bool = False,
    all_devices: bool = False,
    progress: bool | None = None,
    jit: bool | None = None,
) -> Model:
    """Fits a generalised linear mixed model, such as `"click ~ x + (1 + x | user) + (1 | item)"`.

    Args:
        formula: As in lme4. A binomial response may be 0 and 1, booleans, two labels, `cbind(successes, failures)`
            or a proportion. An ordinal one may be numbers or an ordered categorical.
        data: As in `lmm`, as are the options from `solver` on.
        family: `"binomial"`, `"poisson"`, `"negative_binomial"` or `"ordinal"`.
        link: `"logit"` (the default), `"probit"` or `"cloglog"` for a binomial response, either of the first two
            for an ordinal one, and `"log"` for counts.
        method: `"ep"` for expectation propagation, `"laplace"` to match R, or `"quadrature"` for the true
            likelihood of a model with one grouping factor.
        weights: The name of a column. For a binomial response it holds the trials, and otherwise the number of
            times that each row counts.

    Raises:
        InputError: If the formula, data or options cannot be used.
    """
    if (chosen := choose_family(family, link)) is None:
        raise InputError("for the gaussian family, call lmm")
    options = {
        "solver": solver,
        "seed": seed,
        "tol": tol,
        "max_sweeps": max_sweeps,
        "all_devices": all_devices,
    }
    return fit_table(formula, data, chosen, method, weights, allow_saturated, progress, jit=jit, **options)
