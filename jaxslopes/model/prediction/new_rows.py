"""`predict` and `simulate`, from a table of new rows to their results."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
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
from jaxslopes.model.prediction import new_noise, predicting
from jaxslopes.model.prediction.given import learn
from jaxslopes.model.prediction.noise import Noise
from jaxslopes.model.record import distribution, separation
from jaxslopes.model.record.distribution import Distribution
from jaxslopes.model.record.parts import Generalised, Record

VARIANCE = "a new response's variance"


def predict(
    record: Record,
    new: Any,
    exclude: str | Sequence[str],
    interval: str | None,
    level: float,
    scale: str,
    average: bool,
    given: Any,
    df: str | float = "satterthwaite",
) -> Any:
    """The result of `Model.predict`, which describes the arguments."""
    if interval not in (None, "confidence", "prediction"):
        raise InputError(f'interval must be None, "confidence" or "prediction", not {interval!r}')
    if scale not in ("response", "link") or average not in (True, False):
        raise InputError(
            f'scale must be "response" or "link", and average True or False, not {scale!r} and {average!r}'
        )
    if not (df.lower() == "satterthwaite" if isinstance(df, str) else _is_positive(df)):
        raise InputError(f'df must be "satterthwaite" or a positive number, such as math.inf, not {df!r}')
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
    learnt = None
    if given is not None:
        uncertain = bool(interval or (average and fit))
        learnt = learn(record, new, rows, given, uncertain, _keeps_series(record, exclude))
    centre = centre + learnt.mean if learnt else centre
    if interval is None and fit is None:
        return _scatter(rows, centre)
    infinite = separation.infinite(record, rows.X) if interval or average else np.zeros(len(centre), bool)
    if interval is None and fit:
        if infinite.any():  # such a row's η is at its limit, however large its standard error
            rows = replace(rows, X=sparse.diags_array(1.0 - infinite) @ rows.X)
        variance = None
        if average:
            silent = Noise(record, np.full(len(centre), np.inf))
            variance = predicting.variance(_from_centre(record), rows, silent, learnt)[0]
        means = _scatter(rows, Distribution(fit).expected(centre, variance))
        return (
            pd.DataFrame(means, index=index, columns=fit.labels)
            if distribution.has_thresholds(fit)
            else means
        )
    noise: Any = None
    if interval == "prediction":
        carried = learnt and learnt.carried
        noise = carried.innovations if carried else new_noise.read(record, new, rows.complete, VARIANCE)
    variance, satterthwaite = predicting.variance(record, rows, noise, learnt)
    error = np.sqrt(np.where(infinite | np.isnan(centre), np.nan, variance))
    if infinite.any():
        warn(f"the outcomes are separated by {separation.causes(record)}, so some rows have no interval")
    default = np.inf if record.generalised else satterthwaite
    reach = error * quantile(level, default if isinstance(df, str) else float(df))
    columns = {"prediction": centre, "std_error": error, "lower": centre - reach, "upper": centre + reach}
    if fit:
        columns = dict(
            zip(columns, Distribution(fit).on_response_scale(centre, error, reach).values(), strict=True)
        )
    return pd.DataFrame({name: _scatter(rows, values) for name, values in columns.items()}, index=index)


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and float(value) > 0


def _keeps_series(record: Record, exclude: str | Sequence[str]) -> bool:
    """Whether the rows to predict belong to their series. To leave out a grouping factor leaves out those within it."""
    blueprint = record.blueprint
    if blueprint.correlation is None or (isinstance(exclude, str) and exclude == "all"):
        return False
    kept = blueprint.without(exclude)
    left_out = (group for k, group in enumerate(blueprint.groups) if k not in kept)
    return not any(set(group.factors) <= set(blueprint.correlation.factors) for group in left_out)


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
    if fit:
        trials = _row_trials(record, fit, new, rows)
    else:
        subject = "a new response" if record.residual else VARIANCE
        noise = new_noise.for_series(record, new, rows.complete, subject)

    def one() -> np.ndarray:
        if fit:
            return Distribution(fit).draw(predicting.draw(record, rows, units, rng), trials, rng)
        return noise.draw(rng) + predicting.draw(record, rows, units, rng)

    return np.column_stack([_scatter(rows, one()) for _ in range(draws)])


def _row_trials(record: Record, fit: Generalised, new: Any, rows: NewRows) -> np.ndarray:
    """Each row's trials, or ones if the family has none."""
    name = record.blueprint.weights
    if fit.paired:
        return _trials(Expression(parse(record.blueprint.formula, ["."]).response), new)[rows.complete]
    if name is None or fit.labels or not distribution.has_trials(fit):
        return np.ones(len(rows.offset))
    _require_columns(new, [name])
    weights = read_weights(select(new, [name])[name])[rows.complete]
    return np.where(weights > 0, weights, np.nan)


def _trials(pair: Expression, new: Any) -> np.ndarray:
    """The sums of successes and failures. A column that cancels, as k does in `cbind(k, n - k)`, may be lacking."""
    names = list(dict.fromkeys(pair.columns))
    spare = [name for name in names if _cancels(pair, names, name)]
    _require_columns(new, [name for name in names if name not in spare])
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


def _require_columns(new: Any, names: list[str]) -> None:
    if absent := [name for name in names if name not in map(str, column_names(new))]:
        raise InputError(
            f"a new response depends on its number of trials, so the rows need the column {absent[0]!r}"
        )


def _scatter(rows: NewRows, values: np.ndarray) -> np.ndarray:
    """The complete rows' values in their places among all rows, with NaN for the others."""
    whole = np.full((len(rows.complete), *values.shape[1:]), np.nan)
    whole[rows.complete] = values
    return whole
