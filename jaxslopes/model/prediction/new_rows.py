"""`predict` and `simulate`, from a table of new rows to their results."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxslopes.design.formula.expression import Expression
from jaxslopes.design.formula.parsing import parse
from jaxslopes.design.matrices.blueprint import NewRows
from jaxslopes.design.matrices.build import read_weights
from jaxslopes.design.tables import levels
from jaxslopes.design.tables.columns import column_names, select
from jaxslopes.errors import InputError, warn
from jaxslopes.hypotheses import quantile
from jaxslopes.model.prediction import predicting
from jaxslopes.model.prediction.given import learn
from jaxslopes.model.record import distribution, separation
from jaxslopes.model.record.parts import Record

TRIALS = " depends on its number of trials"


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
    """The result of `Model.predict`, which describes the arguments."""
    if interval not in (None, "confidence", "prediction"):
        raise InputError(f'interval must be None, "confidence" or "prediction", not {interval!r}')
    if scale not in ("response", "link") or average not in (True, False):
        raise InputError(
            f'scale must be "response" or "link", and average True or False, not {scale!r} and {average!r}'
        )
    fit = record.generalised if scale == "response" else None
    if record.generalised and interval == "prediction":
        what = (
            "a discrete response"
            if distribution.family_of(record.generalised).discrete
            else "a generalised model"
        )
        raise InputError(f'{what} has no prediction interval; use interval="confidence", or simulate')
    if fit and interval and (average or distribution.has_thresholds(fit)):
        raise InputError(
            f'{"averages" if average else "ordinal probabilities"} have no interval; use scale="link"'
        )
    rows = record.blueprint.apply(new, record.blueprint.without(exclude), expect_known=given is None)
    predicting.review(record, rows)
    centre = predicting.mean(record, rows)
    index = new.index if isinstance(new, pd.DataFrame) else None
    learnt = None if given is None else learn(record, new, rows, given, bool(interval or (average and fit)))
    centre = centre + learnt.mean if learnt else centre
    if interval is None and fit is None:
        return _scatter(rows, centre)
    infinite = separation.infinite(record, rows.X) if interval or average else np.zeros(len(centre), bool)
    if interval is None and fit:
        if infinite.any():  # such a row's η is at its limit, however large its standard error
            rows = replace(rows, X=sparse.diags_array(1.0 - infinite) @ rows.X)
        variance = None
        if average:
            variance = predicting.variance(_from_centre(record), rows, np.full(len(centre), np.inf), learnt)[
                0
            ]
        means = _scatter(rows, distribution.expected(fit, centre, variance))
        return (
            pd.DataFrame(means, index=index, columns=fit.labels)
            if distribution.has_thresholds(fit)
            else means
        )
    variance, df = predicting.variance(
        record, rows, _weights(record, new, rows) if interval == "prediction" else None, learnt
    )
    error = np.sqrt(np.where(infinite, np.nan, variance))
    if infinite.any():
        warn(f"the outcomes are separated by {separation.causes(record)}, so some rows have no interval")
    reach = error * quantile(level, np.inf if record.generalised else df)
    columns = {"prediction": centre, "std_error": error, "lower": centre - reach, "upper": centre + reach}
    if fit:
        columns = dict(
            zip(columns, distribution.on_response_scale(fit, centre, error, reach).values(), strict=True)
        )
    return pd.DataFrame({name: _scatter(rows, values) for name, values in columns.items()}, index=index)


def _from_centre(record: Record) -> Record:
    """The record with, for an ordinal model, β's error measured from the columns' means.

    The thresholds make up for that error there. Measured from zero, it would depend on the covariates' origins.
    """
    if not distribution.has_thresholds(record.generalised):
        return record
    factor = record.fixed.factor.copy()
    factor[:, 0] = -factor[:, 1:] @ record.fixed.means[1:]
    return replace(record, fixed=replace(record.fixed, factor=factor))


def simulate(record: Record, new: Any, draws: int, seed: int, conditional: bool) -> np.ndarray:
    """The result of `Model.simulate`, which describes the arguments."""
    rng = predicting.generator(draws, 1, seed)
    groups = record.blueprint.groups
    fit = record.generalised
    rows = record.blueprint.apply(new, range(len(groups)), expect_known=conditional)
    predicting.review(record, rows)
    if not conditional:
        rows = replace(rows, ids={k: np.full_like(ids, -1) for k, ids in rows.ids.items()})
    units = {k: levels.units(select(new, g.factors)[rows.complete]) for k, g in enumerate(groups)}
    weights = _weights(record, new, rows)

    def one() -> np.ndarray:
        if fit:
            return distribution.draw(fit, predicting.draw(record, rows, units, rng), weights, rng)
        return predicting.draw_residuals(record, weights, rng) + predicting.draw(record, rows, units, rng)

    return np.column_stack([_scatter(rows, one()) for _ in range(draws)])


def _weights(record: Record, new: Any, rows: NewRows) -> np.ndarray:
    """A linear model's precisions, or each row's trials."""
    fit = record.generalised
    name = record.blueprint.weights
    if fit and fit.paired:
        return _trials(Expression(parse(record.blueprint.formula, ["."]).response), new)[rows.complete]
    if name is None or (fit and (fit.labels or not distribution.has_trials(fit))):
        return np.ones(len(rows.offset))
    _require_columns(new, [name], "'s variance depends on its weight" if fit is None else TRIALS)
    weights = read_weights(select(new, [name])[name])[rows.complete]
    return np.where(weights > 0, weights, np.nan)


def _trials(pair: Expression, new: Any) -> np.ndarray:
    """The sums of successes and failures. A column that cancels, as k does in `cbind(k, n - k)`, may be lacking."""
    names = list(dict.fromkeys(pair.columns))
    spare = [name for name in names if _cancels(pair, names, name)]
    _require_columns(new, [name for name in names if name not in spare], TRIALS)
    table = select(new, [name for name in names if name in map(str, column_names(new))])
    for name in spare:
        table[name] = table[name].astype(object).where(table[name].notna(), 0.0) if name in table else 0.0
    return read_weights(pd.Series(pair.evaluate(table, {}).sum(axis=1), name="trials"))


def _cancels(pair: Expression, names: list[str], name: str) -> bool:
    """Whether the trials stay the same when this column is zero, on made-up rows of many sizes."""
    sizes = np.ceil(10 ** np.random.default_rng(0).uniform(-1, 4, (50, len(names))))
    table = pd.DataFrame(sizes, columns=names)
    try:
        before, after = (pair.evaluate(each, {}).sum(axis=1) for each in (table, table.assign(**{name: 0.0})))
    except InputError:
        return False
    return np.allclose(before, after, rtol=1e-12)


def _require_columns(new: Any, names: list[str], reason: str) -> None:
    if absent := [name for name in names if name not in map(str, column_names(new))]:
        raise InputError(f"a new response{reason}, so the rows need the column {absent[0]!r}")


def _scatter(rows: NewRows, values: np.ndarray) -> np.ndarray:
    """The complete rows' values in their places among all rows, with NaN for the others."""
    whole = np.full((len(rows.complete), *values.shape[1:]), np.nan)
    whole[rows.complete] = values
    return whole
