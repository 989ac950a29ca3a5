"""Whether one model is a special case of another, judged by their columns and not by how those are spelt."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import linalg

from jaxslopes.design.matrices.blueprint import Blueprint
from jaxslopes.design.tables import levels
from jaxslopes.design.tables.columns import select
from jaxslopes.errors import InputError
from jaxslopes.model.record.parts import Record, Training
from jaxslopes.model.refits.source import source

Fit = tuple[Record, Training | None]

# The models are compared on a sample of at most this many rows, and entries of X. A sample can hide that they are
# not nested, but cannot make it seem so.
MOST_ROWS = 20_000
MOST_ENTRIES = 4_000_000
MADE_UP_ROWS = 2_000
# A column is in a span if this share of it, or less, is left outside.
TOLERANCE = 1e-6


class Lacking(NamedTuple):
    parts: list[str]  # of the smaller model, which the larger cannot reproduce
    certain: bool  # the rows that were fitted show it
    changed: bool = False  # a table has changed since its fit, so its columns may not be the other fit's


class Columns(NamedTuple):
    """What a model can fit, on some rows."""

    X: Float[np.ndarray, "rows p"]
    offset: Float[np.ndarray, " rows"]
    # For each grouping factor, the derivatives of the rows' covariance in its parameters, times one random vector.
    covariances: list[Float[np.ndarray, "rows parameters"]]


def lacking(small: Fit, large: Fit) -> Lacking:
    """The parts of the smaller model that the larger one lacks.

    Without the tables, as after `load`, it makes up rows in which the columns are unrelated. That finds all that
    the formulas show, but not that one column was computed from another.
    """
    blueprints = [small[0].blueprint, large[0].blueprint]
    n = small[0].facts.n_obs
    count = min(n, MOST_ROWS, MOST_ENTRIES // max(1, *(each.fixed.width for each in blueprints)))
    chosen = np.sort(np.random.default_rng(0).choice(n, count, replace=False))
    with suppress(InputError):
        tables = [_fitted_rows(*fit, chosen) for fit in (small, large)]
        weights = large[1].weights if large[1] else None
        residual = np.ones(count) if weights is None else 1 / weights[chosen]
        return Lacking(_compare(small[0], large[0], tables, residual), True)
    changed = all(training and training.table is not None for _, training in (small, large))
    with suppress(InputError):
        table = _made_up_rows(blueprints, min(count * 10, MADE_UP_ROWS))
        return Lacking(_compare(small[0], large[0], [table, table], np.ones(len(table))), False, changed)
    return Lacking([], False, changed)


def _fitted_rows(record: Record, training: Training | None, chosen: np.ndarray) -> pd.DataFrame:
    """Some of the rows that were fitted. It raises if the table is gone, or has changed."""
    rows = source(record, training, None, "this check").design.rows
    assert training
    blueprint = record.blueprint
    names = blueprint.covariates(range(len(blueprint.groups)))
    names += [name for group in blueprint.groups for name in group.factors]
    return select(training.table, dict.fromkeys(names)).iloc[rows[chosen]]


def _made_up_rows(blueprints: list[Blueprint], count: int) -> pd.DataFrame:
    """Random rows, with each factor among its levels and each covariate within its limits."""
    rng = np.random.default_rng(0)
    columns = {}
    for blueprint in blueprints:
        for group in blueprint.groups:
            for name, found in zip(group.factors, group.levels, strict=True):
                columns[name] = rng.choice(found.unique()[:20], count)
    axes = [pair for blueprint in blueprints for pair in (blueprint.axes or {}).items()]
    # A column that either model takes for a factor is drawn last, so that it keeps to its levels.
    for name, axis in sorted(axes, key=lambda pair: not pair[1].is_held):
        if axis.is_held:
            columns[name] = rng.uniform(axis.limits[0], axis.limits[1], count)
        elif len(axis.values):
            columns[name] = rng.choice(axis.values, count)
    if any(set(each.covariates(range(len(each.groups)))) - set(columns) for each in blueprints):
        raise InputError("a column's values are not known")
    return pd.DataFrame(columns)


def _compare(small: Record, large: Record, tables: list[pd.DataFrame], residual: np.ndarray) -> list[str]:
    """The parts of `small` that `large` lacks on these rows. `residual` is their relative residual variance."""
    vector = np.random.default_rng(1).standard_normal(len(residual))
    inner = _columns(small.blueprint, tables[0], vector)
    outer = _columns(large.blueprint, tables[1], vector)
    difference = inner.offset - outer.offset
    difference *= abs(difference) > 1e-12 * abs(inner.offset)
    *outside, offset = _outside(np.column_stack([inner.X, difference]), outer.X)
    parts = [f"column {name}" for name in np.array(small.blueprint.fixed.names)[outside][:1]]
    if offset:
        parts.append("offset" if small.blueprint.offsets.products else "lack of an offset")
    own = [] if large.generalised else [residual * vector]
    span = np.column_stack([*outer.covariances, *own])
    for group, each in zip(small.blueprint.groups, inner.covariances, strict=True):
        if _outside(each, span).any():
            parts.append(f"random term for {group.name}")
    return parts


def _columns(blueprint: Blueprint, table: pd.DataFrame, vector: Float[np.ndarray, " rows"]) -> Columns:
    covariances = []
    for group in blueprint.groups:
        Z = np.hstack([part.recipe.apply(table) for part in group.parts])
        ids = levels.units(table[group.factors])
        sums = np.column_stack([np.bincount(ids, column * vector)[ids] for column in Z.T])
        i, j = np.nonzero(linalg.block_diag(*(np.tri(size) for size in group.blocks)))
        covariances.append(Z[:, i] * sums[:, j] + Z[:, j] * sums[:, i])
    return Columns(blueprint.fixed.apply(table), blueprint.offsets.apply(table).sum(axis=1), covariances)


def _outside(
    columns: Float[np.ndarray, "rows k"], span: Float[np.ndarray, "rows p"]
) -> Bool[np.ndarray, " k"]:
    """Which columns are no combination of those of `span`, in the rows where all are finite."""
    finite = np.isfinite(columns).all(axis=1) & np.isfinite(span).all(axis=1)
    columns, span = (
        each[finite] / np.maximum(np.linalg.norm(each[finite], axis=0), 1e-300) for each in (columns, span)
    )
    shared = {column.tobytes() for column in span.T}
    doubtful = np.array([column.any() and column.tobytes() not in shared for column in columns.T])
    if doubtful.any():
        left = columns[:, doubtful] - span @ np.linalg.lstsq(span, columns[:, doubtful], rcond=1e-14)[0]
        doubtful[doubtful] = np.linalg.norm(left, axis=0) > TOLERANCE
    return doubtful
