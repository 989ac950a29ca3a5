"""Builds y, X and the terms from a table."""

import difflib
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxslopes.design import columns
from jaxslopes.design.formula import Bar, parse
from jaxslopes.engine.term import Term
from jaxslopes.errors import FitWarning, InputError


@dataclass(frozen=True, eq=False)
class Group:
    """A grouping factor with all of its random terms, which are one term to the engine."""

    name: str
    levels: pd.Index
    parts: list[tuple[list[str], bool]]  # each random term's column names, and whether it is diagonal

    @property
    def columns(self) -> list[str]:
        return [name for names, _ in self.parts for name in names]


@dataclass(frozen=True, eq=False)
class Design:
    y: Float[np.ndarray, " rows"]
    X: Float[np.ndarray, "rows p"]
    terms: list[Term]
    weights: Float[np.ndarray, " rows"] | None
    fixed: list[str]
    groups: list[Group]


def build(text: str, data: Any, weights: str | None) -> Design:
    formula = parse(text)
    parts = [formula.response, formula.fixed, *(bar.columns for bar in formula.bars)]
    numeric = set().union(*map(columns.variables, parts)) | ({weights} if weights is not None else set())
    table = _usable_rows(data, numeric, {name for bar in formula.bars for name in bar.factors}, weights)
    y, responses = columns.matrix(f"0 + {formula.response}", table)
    if len(responses) != 1:
        raise InputError(f"the response must be one column, not {formula.response!r}; use I() for arithmetic")
    if np.ptp(y) == 0:
        raise InputError(f"the response {formula.response} is constant")
    X, fixed = columns.matrix(formula.fixed, table)
    by_group: dict[frozenset[str], list[Bar]] = {}
    for bar in formula.bars:
        by_group.setdefault(frozenset(bar.factors), []).append(bar)
    terms, groups = zip(*(_term(bars, table, fixed) for bars in by_group.values()), strict=True)
    precision = None if weights is None else table[weights].to_numpy(float)
    return Design(y[:, 0], X, list(terms), precision, fixed, list(groups))


def _usable_rows(data: Any, numeric: set[str], factors: set[str], weights: str | None) -> pd.DataFrame:
    """The columns used, indexed by position, without rows that have a missing value or no weight."""
    whole, used = pd.DataFrame(data), sorted(numeric | factors)
    for name in used:
        if name not in whole:
            close = difflib.get_close_matches(name, list(map(str, whole.columns)), 1)
            raise InputError(
                f"the data have no column {name!r}" + (f"; did you mean {close[0]!r}?" if close else "")
            )
    table = whole[used].reset_index(drop=True)
    for name in sorted(numeric):
        if len(table) and not pd.api.types.is_numeric_dtype(table[name]):
            raise InputError(f"column {name!r} must be numeric, but holds {table[name].dtype}")
    if (missing := table.isna().sum()).any():
        counts = ", ".join(f"{name}: {count}" for name, count in missing.items() if count)
        before, table = len(table), table.dropna()
        warnings.warn(
            f"dropped {before - len(table)} rows with missing values ({counts})", FitWarning, stacklevel=4
        )
    if weights is not None:
        if not (np.isfinite(table[weights]) & (table[weights] >= 0)).all():
            raise InputError(f"the weights in column {weights!r} must be finite and not negative")
        table = table[table[weights] > 0]
    if table.empty:
        raise InputError("there are no rows to fit")
    return table


def _term(bars: list[Bar], table: pd.DataFrame, fixed: list[str]) -> tuple[Term, Group]:
    """Terms on one factor share a posterior block: kept apart, variational EM would bias their variances."""
    factors, name = list(bars[0].factors), bars[0].group
    keys = table[factors[0]] if len(factors) == 1 else pd.MultiIndex.from_frame(table[factors])
    ids, levels = pd.factorize(keys, sort=True)
    if len(levels) in (1, len(table)):
        problem = "only one level" if len(levels) == 1 else "one row in every level"
        raise InputError(f"the grouping factor {name} has {problem}, so its variance cannot be estimated")
    matrices, parts, blocks = [], [], []
    for bar in bars:
        Z, names = columns.matrix(bar.columns, table)
        if not names:
            raise InputError(f"the random term ({bar.columns} | {name}) has no columns")
        matrices.append(Z)
        parts.append((names, bar.diagonal))
        blocks += [1] * len(names) if bar.diagonal else [len(names)]
    group, codes = Group(name, levels.set_names(factors), parts), ids.astype(np.int32)
    if set(group.columns) <= set(fixed):
        shared = tuple(map(fixed.index, group.columns))
        return Term(codes, None, len(levels), tuple(blocks), columns=shared), group
    return Term(codes, np.hstack(matrices), len(levels), tuple(blocks)), group
