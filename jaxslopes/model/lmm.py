"""The table door: `lmm`."""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from jaxslopes.design.advice import review
from jaxslopes.design.build import build
from jaxslopes.engine.analysis import Family, analyse, interruptible
from jaxslopes.errors import warn
from jaxslopes.model.model import Model
from jaxslopes.model.progress import Progress
from jaxslopes.model.recording import record
from jaxslopes.model.summary import separation


def lmm(
    formula: str,
    data: Any,
    *,
    method: str = "reml",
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
    """Fits a linear mixed model, such as `"y ~ x + (1 + x | user) + (1 | item)"`.

    Args:
        formula: As in lme4.
        data: A pandas or Polars DataFrame, an Arrow table, or a dict of columns. Rows with a missing value
            in a column that is used are dropped, with a warning.
        method: `"reml"`, `"ml"`, `"vem"` or `"backfit"`.
        weights: The name of a column of relative precisions.
        solver: `"auto"`, `"direct"` or `"iterative"`. It, `seed`, `tol` and `max_sweeps` are as in `fit`.
        allow_saturated: Fit even if a term has as many effects as there are rows.
        all_devices: Split the rows over all of this process's devices.
        progress: Show progress on stderr. By default, only at a terminal.
        jit: Whether to compile. By default, only if that is predicted to save time. The answer is the same.

    Raises:
        InputError: If the formula, data or options cannot be used.
    """
    options = {
        "solver": solver,
        "seed": seed,
        "tol": tol,
        "max_sweeps": max_sweeps,
        "all_devices": all_devices,
    }
    return fit_table(formula, data, None, method, weights, allow_saturated, progress, jit=jit, **options)


def fit_table(
    formula: str,
    data: Any,
    family: Family | None,
    method: str,
    weights: str | None,
    allow_saturated: bool,
    progress: bool | None,
    **options: Any,
) -> Model:
    """`family` is None for a linear model."""
    with interruptible(), closing(watch := Progress(progress)):
        design = build(formula, data, weights, family)
        review(design, method, allow_saturated, family)
        if family:
            categories = len(design.response.labels) * (family.name == "ordinal")
            options |= {"family": replace(family, categories=categories), "offset": design.offset}
        analysis = analyse(design.y, design.X, design.terms, design.weights, watch, method=method, **options)
        fitted, training = record(design, analysis, watch.changes)
    solution = analysis.solution
    if fitted.generalised and fitted.generalised.separated:
        warn(f"the fit did not converge: {separation(fitted.generalised)}")
    elif not fitted.facts.converged:
        reason = solution.message if not solution.converged else "the standard errors did not converge"
        warn(f"after {solution.iterations} sweeps, {reason}")
    if solution.dropped.any():
        names = ", ".join(np.array(design.blueprint.fixed.names)[solution.dropped])
        warn(f"dropped fixed columns that are zero or depend on earlier ones: {names}")
    return Model(fitted, training)
