"""The steps of a fit: build the design, review it, run the engine, make the record, and warn."""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from jaxslopes.design.matrices.advice import review
from jaxslopes.design.matrices.build import build
from jaxslopes.engine.analysis import Analysis, Family, analyse, interruptible
from jaxslopes.errors import InputError, warn
from jaxslopes.model.estimation.options import Options
from jaxslopes.model.estimation.separation import explained
from jaxslopes.model.record import from_engine
from jaxslopes.model.record.parts import Record, Training
from jaxslopes.model.reports.progress import Progress
from jaxslopes.model.reports.summary import separation


def fit_table(formula: str, data: Any, family: Family | None, options: Options) -> tuple[Record, Training]:
    """Fits the formula to the table. `family` is None for a linear model."""
    if isinstance(data, str) and not isinstance(formula, str):
        raise InputError("give the formula first, and then the table")
    method = options.method.lower() if isinstance(options.method, str) else options.method
    with interruptible(), closing(watch := Progress(options.progress)):
        design = build(formula, data, options.weights, family, options.contrasts)
        review(design, method, options.allow_saturated, family)
        given = options.for_engine() | {"method": method}
        if family:
            family = design.response.fitted_by(family)
            given |= {"family": family, "offset": design.offset}
        analysis = analyse(design.y, design.X, design.terms, design.weights, watch, **given)
        record, training = from_engine.record(design, analysis, family, watch.changes, options.saved())
        record = explained(record, design, analysis, data)
    _warn_of_trouble(record, analysis)
    return record, replace(training, table=data, running=options.running())


def _warn_of_trouble(record: Record, analysis: Analysis) -> None:
    """Warns if the fit did not converge, or dropped fixed columns."""
    solution = analysis.solution
    if record.generalised and record.generalised.separated:
        warn(f"the fit did not converge: {separation(record.generalised)}")
    elif not record.facts.converged:
        reason = solution.message if not solution.converged else "the standard errors did not converge"
        warn(f"after {solution.iterations} sweeps, {reason}")
    if solution.dropped.any():
        names = ", ".join(np.array(record.blueprint.fixed.names)[solution.dropped])
        warn(f"dropped fixed columns that are zero or depend on earlier ones: {names}")
