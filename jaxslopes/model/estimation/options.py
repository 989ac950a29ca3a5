"""What a fit is asked for, beside its formula and its table."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxslopes.design.formula.residuals import ResidualPlan, parse_residuals
from jaxslopes.engine.analysis import FAMILIES, Family, choose_family
from jaxslopes.errors import InputError
from jaxslopes.model.record.parts import ENGINE_OPTIONS, RUNNING_OPTIONS

# The default methods.
LINEAR_METHOD = "reml"
GENERALISED_METHOD = "ep"


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `lmm` and `glmm`. Their defaults serve `update`, for those that a file did not keep."""

    method: str
    weights: str | None = None
    correlation: str | None = None
    dispersion: str | None = None
    variances: str | None = None
    contrasts: str | dict[str, str] = "treatment"
    solver: str = "auto"
    seed: int = 0
    tol: float = 1e-6
    max_sweeps: int | None = None
    allow_saturated: bool = False
    all_devices: bool = False
    progress: bool | None = None
    jit: bool | None = None

    def residuals(self) -> ResidualPlan:
        """Those that describe the residuals, parsed."""
        return parse_residuals(self.correlation, self.dispersion, self.variances)

    def for_engine(self) -> dict[str, Any]:
        """Those that `analyse` takes as they are."""
        return {name: getattr(self, name) for name in (*ENGINE_OPTIONS, "jit", "all_devices")}

    def saved(self) -> dict[str, Any]:
        """Those that a record keeps, as plain data."""
        plain = {name: np.asarray(getattr(self, name)).tolist() for name in ENGINE_OPTIONS}
        contrasts = dict(self.contrasts) if isinstance(self.contrasts, dict) else self.contrasts
        return plain | {"contrasts": contrasts, "allow_saturated": bool(self.allow_saturated)}

    def running(self) -> dict[str, Any]:
        """Those that cannot change the answer."""
        return {name: getattr(self, name) for name in RUNNING_OPTIONS}


def generalised_family(name: Any, link: str | None) -> Family:
    """The family that `glmm`'s arguments name."""
    if not isinstance(name, str) or name not in FAMILIES:
        raise InputError(
            f"family must be one of {', '.join(FAMILIES)}, not {name!r}; "
            "give a link as link=, and for a continuous response call lmm"
        )
    family = choose_family(name, link)
    assert family
    return family
