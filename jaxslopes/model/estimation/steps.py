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
from jaxslopes.model.reports import undetermined
from jaxslopes.model.reports.progress import Progress
from jaxslopes.model.reports.summary import separation


def fit_table(formula: str, data: Any, family: Family | None, options: Options) -> tuple[Record, Training]:
    """Fits the formula to the table. `family` is None for a linear model."""
    if isinstance(data, str) and not isinstance(formula, str):
        raise InputError("give the formula first, and then the table")
    method = options.method.lower() if isinstance(options.method, str) else options.method
    with interruptible(), closing(watch := Progress(options.progress)):
        design = build(formula, data, options.weights, family, options.contrasts, options=options.residuals())
        review(design, method, options.allow_saturated, family)
        given = options.for_engine() | {"method": method}
        if family:
            family = design.response.fitted_by(family)
            given |= {"family": family, "offset": design.offset}
        if design.residuals:
            given["residuals"] = design.residuals
        analysis = analyse(design.y, design.X, design.terms, design.weights, watch, **given)
        record, training = from_engine.record(design, analysis, family, watch.changes, options.saved())
        record = explained(record, design, analysis, data)
    _warn_of_trouble(record, analysis)
    return record, replace(training, table=data, running=options.running())


def _unbounded_factors(record: Record, analysis: Analysis) -> list[str]:
    """The names of the factors whose variance has no finite estimate."""
    flags = analysis.solution.unbounded
    if flags is None:
        return []
    return [group.name for group, flag in zip(record.blueprint.groups, flags, strict=True) if flag]


def _warn_of_trouble(record: Record, analysis: Analysis) -> None:
    """Warns if the fit did not converge, dropped fixed columns, or has a correlation that the design cannot show."""
    solution = analysis.solution
    unbounded = _unbounded_factors(record, analysis)
    if unbounded:
        warn(
            f"the fit did not converge: the variance of {' and of '.join(unbounded)} has no finite estimate, since the "
            "effects can predict every outcome exactly, so the estimates mean nothing; if the response is constant "
            "within levels, fit one row for each level, without that term"
        )
    if record.generalised and record.generalised.separated:
        warn(f"the fit did not converge: {separation(record.generalised)}")
    elif not record.facts.converged and not unbounded:
        reason = solution.message if not solution.converged else "the standard errors did not converge"
        warn(f"after {solution.iterations} sweeps, {reason}")
    for clause in undetermined.by_design(record):
        warn(f"{clause}; NaN is reported")
    if solution.dropped.any():
        names = ", ".join(np.array(record.blueprint.fixed.names)[solution.dropped])
        warn(f"dropped fixed columns that are zero or depend on earlier ones: {names}")
