"""The left side of a formula, read as each family needs it."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxslopes.design import levels, limits
from jaxslopes.design.categories import Category
from jaxslopes.design.matrix import Factor
from jaxslopes.design.values import numbers
from jaxslopes.engine.families import Family
from jaxslopes.engine.families.binomial import ROUNDING
from jaxslopes.engine.families.ordinal import MAX_CATEGORIES
from jaxslopes.errors import InputError, warn

Column = Float[np.ndarray, " rows"]


@dataclass(frozen=True, eq=False)
class Response:
    y: Column  # a binomial's is a proportion, and an ordinal's counts the categories from 0
    weights: Column | None
    labels: list[str] = field(default_factory=list)  # of the categories, or of failure and success
    values: list[float] = field(default_factory=list)  # of ordinal categories that are numbers
    paired: bool = False  # it is cbind(successes, failures)

    def where(self, kept: np.ndarray) -> "Response":
        return replace(self, y=self.y[kept], weights=None if self.weights is None else self.weights[kept])


def read_response(
    factor: Factor, table: pd.DataFrame, weights: Column | None, family: Family | None
) -> Response:
    """If the factor has `levels` already, they are a fit's labels."""
    try:
        if factor.levels is not None:
            return Response(factor.apply(table).astype(float), weights)
        values = factor.learn(table)
        if family and family.name in ("binomial", "ordinal"):
            return (_binomial if family.name == "binomial" else _ordinal)(factor, values, table, weights)
        response = Response(_one_column(factor, values, table), weights)
        if family:
            _require_counts(factor.name, values, table, 0)
        return response
    except InputError as error:
        raise InputError(f"in the response, {str(error).split('; correct it or')[0]}") from None


def refuse_constant(name: str, response: Response, family: Family | None) -> None:
    y = response.y if response.weights is None else response.y[response.weights > 0]
    # Equal counts or proportions still have a finite estimate, unless they are at the end of their range.
    if not len(y) or (
        y.min() == y.max() and (not family or y[0] == 0 or (family.name == "binomial" and y[0] == 1))
    ):
        raise InputError(f"the response {name} is constant, so there is nothing to model")


def _one_column(factor: Factor, values: np.ndarray, table: pd.DataFrame) -> Column:
    if factor.levels is not None or values.ndim != 1:
        if factor.levels is not None and len(factor.levels) == 2:
            raise InputError(
                f"{factor.name} must be numeric, and has two labels; for those use glmm, or --family binomial"
            )
        numbers(table[factor.reads[0]])  # raises for text, and shows the row
        raise InputError("it must be one column of numbers")
    return values


def _binomial(factor: Factor, values: np.ndarray, table: pd.DataFrame, weights: Column | None) -> Response:
    if weights is not None:
        _require_counts("the weight, which is the number of trials,", weights, table, ROUNDING)
        weights = weights.round()
    if factor.levels is not None:
        labels = list(map(levels.label, factor.levels))
        if len(labels) > 2:
            raise InputError(
                f"{factor.name} has {len(labels):,} labels ({', '.join(labels[:5])}), and a binomial one has two; "
                f'name the success, as in {factor.text} == "{labels[-1]}", or use family="ordinal"'
            )
        return Response(values.astype(float), weights, labels)
    if values.ndim == 2:
        if values.shape[1] != 2 or weights is not None:
            raise InputError(
                "cbind takes two columns, successes and failures, and then there can be no weights"
            )
        for name, counts in zip(("the number of successes", "the number of failures"), values.T, strict=True):
            _require_counts(name, counts, table, ROUNDING)
        trials = values.round().sum(axis=1)
        return Response(values[:, 0].round() / np.maximum(trials, 1), trials, paired=True)
    advice = "write cbind(successes, failures), or give proportions with the trials as weights"
    _require(
        factor.name,
        values,
        table,
        (values >= 0) & (values <= 1),
        f'it must be from 0 to 1. For counts of events use family="poisson"; for successes out of trials, {advice}',
    )
    successes = values if weights is None else values * weights
    whole = abs(successes - successes.round()) <= ROUNDING
    _require(factor.name, values, table, whole, f"that is not a whole number of successes; {advice}")
    if weights is None:
        return Response(values.round(), None, ["False", "True"] if factor.boolean else ["0", "1"])
    return Response(successes.round() / np.maximum(weights, 1), weights)


def _ordinal(factor: Factor, values: np.ndarray, table: pd.DataFrame, weights: Column | None) -> Response:
    found = factor.levels
    if found is None:
        values, found = levels.encode(pd.Series(_one_column(factor, values, table)))
    else:
        value = factor.expression.evaluate(table, factor.state)
        source = value.values if isinstance(value, Category) else value
        declared = list(source.cat.categories) if source.dtype == "category" else []
        in_order = source.cat.ordered if declared else found.dtype.kind in "if"
        if not in_order and factor.contrast.kind != "poly":
            shown = ", ".join(f'"{levels.label(each)}"' for each in found[:4]) + ", ..." * (len(found) > 4)
            raise InputError(
                f"{factor.name} has labels with no order; make it an ordered categorical, or write "
                f"ordered({factor.text}, levels=c(...)) with these labels put in order from lowest to highest: {shown}"
            )
        if unused := [levels.label(each) for each in declared if each not in found]:
            warn(f"no row has {factor.name} = {', '.join(unused)}, so the model leaves out that category")
    limits.enforce(
        len(found), MAX_CATEGORIES, f"the number of categories of {factor.name}", "use lmm, or cut()"
    )
    numeric = found.dtype.kind in "if" and found.is_monotonic_increasing
    return Response(
        values.astype(float),
        weights,
        list(map(levels.label, found)),
        list(map(float, found)) if numeric else [],
    )


def _require_counts(name: str, values: Column, table: pd.DataFrame, rounding: float) -> None:
    good = (values >= 0) & (abs(values - values.round()) <= rounding)
    _require(name, values, table, good, "it must be a whole number of at least 0")


def _require(name: str, values: Column, table: pd.DataFrame, good: np.ndarray, rule: str) -> None:
    if not good.all():
        raise InputError(
            f"{name} is {values[good.argmin()]:.12g} in row {table.index[good.argmin()] + 1}: {rule}"
        )
