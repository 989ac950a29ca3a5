"""Quantile residuals of any model. A linear model's need its rows again, for their leverages."""

import numpy as np

from jaxslopes.design.matrices.blueprint import NewRows
from jaxslopes.errors import InputError, warn
from jaxslopes.model.prediction import predicting
from jaxslopes.model.record import quantiles
from jaxslopes.model.record.cavity import ALONE, Column, prior_variance
from jaxslopes.model.record.parts import Record, Training
from jaxslopes.model.refits.source import source
from jaxslopes.model.reports import estimates

HIGH_LEVERAGE = 0.5


def quantile_residuals(record: Record, training: Training, seed: int) -> Column:
    """Each response as a normal quantile of the distribution that the other rows give it."""
    if record.generalised:
        return quantiles.drawn_within(quantiles.steps(record.generalised, training), seed)
    return left_out(record, training)[0]


def left_out(record: Record, training: Training) -> tuple[Column, Column]:
    """A linear model's standardised residuals, and its prediction of each row from the others."""
    left = 1 - _leverages(record, training)
    left = np.where(left > ALONE, left, np.nan)
    scaled = estimates.residuals(record, training, "pearson") / np.sqrt(left)
    return scaled, training.y - estimates.residuals(record, training, "response") / left


def _leverages(record: Record, training: Training) -> Column:
    """The share of each response in its own fitted value, or zeros if the table is gone."""
    n = len(training.y)
    try:
        design = source(record, training, None, "a leverage").with_own_columns().design
    except InputError:
        warn(
            "the fit's table is gone or has changed, so these are Pearson residuals, which vary less than standard "
            "normal ones if levels have few rows; call update(data=table) first"
        )
        return np.zeros(n)
    Z = {k: np.asarray(term.Z) for k, term in enumerate(design.terms)}
    ids = {k: np.asarray(term.ids) for k, term in enumerate(design.terms)}
    variance = predicting.variance(record, NewRows(np.ones(n, bool), design.X, np.zeros(n), Z, ids), None)[0]
    precision = (1 if training.weights is None else training.weights) / record.facts.sigma2
    leverage = variance * precision
    if record.linked.links.size:  # the errors come from a factorisation, and so are exact
        return leverage
    # The variances come from draws, whose noise must not take a leverage near to 1 if the prior rules that out.
    bases, covariances = ([getattr(each, name) for each in record.random] for name in ("basis", "prior"))
    odds = precision * prior_variance(design, bases, covariances)
    return np.minimum(leverage, np.maximum(odds / (1 + odds), HIGH_LEVERAGE))
