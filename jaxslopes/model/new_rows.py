"""`predict` and `simulate`, from a table of new rows to their results."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxslopes.design import levels, tables
from jaxslopes.design.blueprint import NewRows
from jaxslopes.design.build import read_weights
from jaxslopes.design.expression import Expression
from jaxslopes.design.formula import parse
from jaxslopes.errors import InputError
from jaxslopes.hypotheses import quantile
from jaxslopes.model import distribution, predicting
from jaxslopes.model.given import learn
from jaxslopes.model.record import Record


def predict(
    record: Record,
    new: Any,
    exclude: str | Sequence[str],
    interval: str | None,
    level: float,
    scale: str,
    average: bool,
    given: Any,
) -> Any:
    if interval not in (None, "confidence", "prediction"):
        raise InputError(f'interval must be None, "confidence" or "prediction", not {interval!r}')
    if scale not in ("response", "link") or average not in (True, False):
        raise InputError(
            f'scale must be "response" or "link", and average True or False, not {scale!r} and {average!r}'
        )
    fit = record.generalised if scale == "response" else None
    if record.generalised and interval == "prediction":
        raise InputError(
            'a discrete response has no prediction interval; use interval="confidence", or simulate'
        )
    if fit and interval and (average or fit.family == "ordinal"):
        raise InputError(
            f'{"averages" if average else "ordinal probabilities"} have no interval; use scale="link"'
        )
    rows = record.blueprint.apply(new, record.blueprint.without(exclude), expect_known=given is None)
    predicting.review(record, rows)
    centre, index = predicting.mean(record, rows), new.index if isinstance(new, pd.DataFrame) else None
    learnt = None if given is None else learn(record, new, rows, given, bool(interval or (average and fit)))
    centre = centre + learnt.mean if learnt else centre
    if interval is None and fit is None:
        return _scatter(rows, centre)
    if interval is None and fit:
        variance = (
            predicting.variance(record, rows, np.full(len(centre), np.inf), learnt)[0] if average else None
        )
        means = _scatter(rows, distribution.expected(fit, centre, variance))
        return pd.DataFrame(means, index=index, columns=fit.labels) if fit.family == "ordinal" else means
    variance, df = predicting.variance(
        record, rows, _weights(record, new, rows) if interval == "prediction" else None, learnt
    )
    error = np.sqrt(variance)
    reach = error * quantile(level, np.inf if record.generalised else df)
    columns = {"prediction": centre, "std_error": error, "lower": centre - reach, "upper": centre + reach}
    if fit:
        columns = dict(
            zip(columns, distribution.on_response_scale(fit, centre, error, reach).values(), strict=True)
        )
    return pd.DataFrame({name: _scatter(rows, values) for name, values in columns.items()}, index=index)


def simulate(record: Record, new: Any, draws: int, seed: int, conditional: bool) -> np.ndarray:
    rng = predicting.generator(draws, 1, seed)
    groups, fit = record.blueprint.groups, record.generalised
    rows = record.blueprint.apply(new, range(len(groups)), expect_known=conditional)
    predicting.review(record, rows)
    if not conditional:
        rows = replace(rows, ids={k: np.full_like(ids, -1) for k, ids in rows.ids.items()})
    units = {k: levels.units(tables.select(new, g.factors)[rows.complete]) for k, g in enumerate(groups)}
    weights = _weights(record, new, rows)

    def one() -> np.ndarray:
        if fit:
            return distribution.draw(fit, predicting.draw(record, rows, units, rng), weights, rng)
        return predicting.draw_residuals(record, weights, rng) + predicting.draw(record, rows, units, rng)

    return np.column_stack([_scatter(rows, one()) for _ in range(draws)])


def _weights(record: Record, new: Any, rows: NewRows) -> np.ndarray:
    """A linear model's precisions, or a binomial's trials."""
    fit, name = record.generalised, record.blueprint.weights
    pair = Expression(parse(record.blueprint.formula, ["."]).response) if fit and fit.paired else None
    if not pair and (name is None or (fit and fit.family != "binomial")):
        return np.ones(len(rows.X))
    needed = pair.columns if pair else [str(name)]
    if absent := [each for each in needed if each not in map(str, tables.column_names(new))]:
        what = "depends on its number of trials" if fit else "'s variance depends on its weight"
        raise InputError(f"a new response{' ' * bool(fit)}{what}, so the rows need the column {absent[0]!r}")
    table = tables.select(new, dict.fromkeys(needed))
    column = pd.Series(pair.evaluate(table, {}).sum(axis=1), name="trials") if pair else table[name]
    weights = read_weights(column)[rows.complete]
    return np.where((weights > 0) | bool(pair), weights, np.nan)


def _scatter(rows: NewRows, values: np.ndarray) -> np.ndarray:
    whole = np.full((len(rows.complete), *values.shape[1:]), np.nan)
    whole[rows.complete] = values
    return whole
