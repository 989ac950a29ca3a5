"""Builds y, X and the terms from a table."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxslopes.design import levels, limits, matrix, tables
from jaxslopes.design.blueprint import Blueprint, Group, Part
from jaxslopes.design.expression import Expression
from jaxslopes.design.functions import numbers
from jaxslopes.design.matrix import Factor, Recipe
from jaxslopes.design.outline import Outline, outline
from jaxslopes.engine.term import Term
from jaxslopes.errors import FitWarning, InputError
from jaxslopes.memory import available_memory


@dataclass(frozen=True, eq=False)
class Design:
    blueprint: Blueprint
    rows: pd.Index  # the positions of the rows used
    response: Float[np.ndarray, " rows"]
    y: Float[np.ndarray, " rows"]  # less any offset
    offset: Float[np.ndarray, " rows"] | None
    X: Float[np.ndarray, "rows p"]
    terms: list[Term]
    weights: Float[np.ndarray, " rows"] | None


def build(text: str, data: Any, weights: str | None) -> Design:
    plan = outline(text)
    table, precisions, encoded = _usable_rows(plan, data, weights)
    n, y = len(table), _response(plan.response, table)
    factors = {text: Factor(text) for text in plan.factors}
    values = {text: factor.learn(table) for text, factor in factors.items()}
    fixed = matrix.learn(plan.fixed, factors, limits.FIXED_COLUMNS, "the number of fixed columns")
    offsets = Recipe(
        {text: factors[text] for text in plan.offsets}, [[(text, False)] for text in plan.offsets]
    )
    by_group: dict[frozenset[str], tuple[list[str], list[Part]]] = {}
    for bar, terms in plan.bars:
        what = f"the number of random columns for {bar.group}"
        parts = by_group.setdefault(frozenset(bar.factors), (list(bar.factors), []))[1]
        parts.append(Part(matrix.learn(terms, factors, limits.TERM_COLUMNS, what), bar.diagonal))
        limits.enforce(sum(part.recipe.width for part in parts), limits.TERM_COLUMNS, what)
        if not terms:
            raise InputError(f"the random term ({bar.columns} | {bar.group}) has no columns")
    if (size := 8 * n * fixed.width) > available_memory() / 2:
        raise InputError(
            f"{n:,} rows of {fixed.width:,} fixed columns need {size / 1e9:.0f} GB twice over; use fewer"
        )

    groups, terms_out = [], []
    for columns, parts in by_group.values():
        ids, found = levels.combine([encoded[name] for name in columns])
        groups.append(Group(columns, found, parts))
        terms_out.append(_term(groups[-1], ids, fixed.names, values))
    offset = offsets.fill(values, n).sum(axis=1) if plan.offsets else None
    blueprint = Blueprint(text, weights, fixed, offsets, groups)
    return Design(
        blueprint,
        table.index,
        y,
        y if offset is None else y - offset,
        offset,
        fixed.fill(values, n),
        terms_out,
        precisions,
    )


def read_weights(column: pd.Series) -> Float[np.ndarray, " rows"]:
    values = numbers(column)
    if (wrong := (values < 0) | np.isinf(values)).any():
        raise InputError(
            f"the weight {column.name!r} is {values[wrong.argmax()]} in row {column.index[wrong.argmax()] + 1}; "
            "weights must be finite and not negative"
        )
    return values


def _response(text: str, table: pd.DataFrame) -> Float[np.ndarray, " rows"]:
    response = Factor(text)
    try:
        y = response.learn(table)
        if response.levels is not None or y.ndim != 1:
            numbers(table[Expression(text).columns[0]])  # raises for text, and shows the row
            raise InputError("it must be one column of numbers")
    except InputError as error:
        raise InputError(f"in the response, {str(error).split('; correct it or')[0]}") from None
    if y.min() == y.max():
        raise InputError(f"the response {response.name} is constant, so there is nothing to model")
    return y


def _term(group: Group, ids: np.ndarray, fixed: list[str], values: dict[str, np.ndarray]) -> Term:
    """It points into X if all of its columns are among the `fixed` ones."""
    count = len(group.levels[0])
    if set(group.columns) <= set(fixed) and len(set(fixed)) == len(fixed):
        return Term(ids, None, count, group.blocks, columns=tuple(map(fixed.index, group.columns)))
    return Term(
        ids, np.hstack([part.recipe.fill(values, len(ids)) for part in group.parts]), count, group.blocks
    )


def _usable_rows(
    plan: Outline, data: Any, weights: str | None
) -> tuple[pd.DataFrame, np.ndarray | None, dict[str, tuple[np.ndarray, pd.Index]]]:
    """Without rows that have a missing value or no weight: the columns used, the weights, and the ids' codes."""
    if not isinstance(weights, str | None):
        raise InputError(f"weights must be the name of a column, not {type(weights).__name__}")
    table = tables.select(
        data, dict.fromkeys([*plan.variables, *plan.ids, *([] if weights is None else [weights])])
    )
    if not len(table):
        raise InputError("the data have no rows")
    missing = {name: column.isna().to_numpy() for name, column in table.items()}
    counts = {name: int(gaps.sum()) for name, gaps in missing.items() if gaps.any()}
    if empty := [name for name, count in counts.items() if count == len(table)]:
        raise InputError(f"every value of column {empty[0]!r} is missing; leave it out of the model")
    if counts:
        dropped = np.logical_or.reduce([missing[name] for name in counts])
        where, table = ", ".join(f"{name}: {count:,}" for name, count in counts.items()), table[~dropped]
        message = f"dropped {dropped.sum():,} of {len(dropped):,} rows for missing values ({where})"
        warnings.warn(message, FitWarning, stacklevel=4)
    precisions = None if weights is None else read_weights(table[weights])
    if precisions is not None and not precisions.all():
        table, precisions = table[precisions > 0], precisions[precisions > 0]
    if not len(table):
        raise InputError("no rows are left to fit: each has a missing value or a weight of zero")
    encoded = {name: levels.encode(table[name]) for name in plan.ids}
    for name, (_, found) in encoded.items():
        if found.dtype == float and np.isinf(found).any():
            raise InputError(f"the id {name!r} has an infinite value; correct or remove those rows")
    return table, precisions, encoded
