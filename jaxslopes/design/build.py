"""Builds y, X and the terms from a table."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxslopes.design import algebra, levels, limits, matrix, tables
from jaxslopes.design.blueprint import Blueprint, Group, Part
from jaxslopes.design.expression import Expression
from jaxslopes.design.formula import Bar, parse, tokens
from jaxslopes.design.functions import numbers
from jaxslopes.design.matrix import Factor, Recipe
from jaxslopes.engine.solvers import available_memory
from jaxslopes.engine.term import Term
from jaxslopes.errors import FitWarning, InputError

Terms = list[tuple[str, ...]]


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


@dataclass(frozen=True)
class Outline:
    """A formula with its terms expanded. It needs no data."""

    response: str
    fixed: Terms
    offsets: list[str]
    bars: list[tuple[Bar, Terms]]

    @property
    def factors(self) -> list[str]:
        sides = [self.fixed, *(terms for _, terms in self.bars)]
        return list(
            dict.fromkeys([*self.offsets, *(text for side in sides for term in side for text in term)])
        )

    @property
    def variables(self) -> list[str]:
        return list(
            dict.fromkeys(
                name for text in [self.response, *self.factors] for name in Expression(text).columns
            )
        )

    @property
    def ids(self) -> list[str]:
        return list(dict.fromkeys(name for bar, _ in self.bars for name in bar.factors))


def outline(text: str) -> Outline:
    formula, offsets = parse(text), list[str]()

    def expand(side: str) -> Terms:
        terms = algebra.expand(side)
        found = [term for term in terms if any(factor.startswith("offset(") for factor in term)]
        if any(len(term) > 1 for term in found):
            raise InputError(f"an offset cannot be part of an interaction, as it is in {side!r}")
        offsets.extend(term[0] for term in found if term[0] not in offsets)
        return [term for term in terms if term not in found]

    response = formula.response
    if len(tokens(response)) == 1 and not response.endswith((")", "`")):
        response = f"`{response}`"
    return Outline(
        response, expand(formula.fixed), offsets, [(bar, expand(bar.columns)) for bar in formula.bars]
    )


def build(text: str, data: Any, weights: str | None) -> Design:
    plan = outline(text)
    table, precisions, encoded = _usable_rows(plan, data, weights)
    n = len(table)
    response = Factor(plan.response)
    try:
        y = response.learn(table)
        if response.levels is not None or y.ndim != 1:
            numbers(table[Expression(plan.response).columns[0]])  # raises for text, and shows the row
            raise InputError("it must be one column of numbers")
    except InputError as error:
        raise InputError(f"in the response, {str(error).split('; correct it or')[0]}") from None
    if y.min() == y.max():
        raise InputError(f"the response {response.name} is constant, so there is nothing to model")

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

    groups, terms_out, names = [], [], fixed.names
    for columns, parts in by_group.values():
        ids, found = levels.combine([encoded[name] for name in columns])
        group = Group(columns, found, parts)
        if set(group.columns) <= set(names) and len(set(names)) == len(names):
            term = Term(
                ids, None, len(found[0]), group.blocks, columns=tuple(map(names.index, group.columns))
            )
        else:
            term = Term(
                ids, np.hstack([part.recipe.fill(values, n) for part in parts]), len(found[0]), group.blocks
            )
        groups.append(group)
        terms_out.append(term)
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
