"""The table door: `lmm`."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxslopes.design.build import build
from jaxslopes.engine.checks import as_rows, float64
from jaxslopes.engine.fit import fit_prepared, report
from jaxslopes.engine.infer import infer_prepared
from jaxslopes.engine.options import configure
from jaxslopes.errors import FitWarning
from jaxslopes.model.model import Model


def lmm(
    formula: str,
    data: Any,
    *,
    method: str = "vem",
    weights: str | None = None,
    solver: str = "auto",
    tol: float = 1e-6,
    max_sweeps: int | None = None,
) -> Model:
    """Fits a linear mixed model, such as `"y ~ x + (1 + x | user) + (1 | item)"`.

    Args:
        formula: As in lme4.
        data: A pandas DataFrame or a dict of columns.
        method: As in `fit`, like `solver`, `tol` and `max_sweeps`.
        weights: The name of a column of relative precisions.
    """
    design = build(formula, data, weights)
    with float64():
        rows = as_rows(design.y, design.X, design.terms, design.weights)
        plan, settings = configure(rows, method=method, solver=solver, tol=tol, max_sweeps=max_sweeps)
        problem, solution = fit_prepared(rows, settings, plan)
        report(rows, solution)
        solution, inference = jax.device_get((solution, infer_prepared(problem, solution)))
    if solution.dropped.any():
        names = ", ".join(np.array(design.fixed)[solution.dropped])
        warnings.warn(f"dropped fixed columns that depend on earlier ones: {names}", FitWarning, stacklevel=2)
    return Model(formula, len(design.y), design.fixed, design.groups, solution, inference)
