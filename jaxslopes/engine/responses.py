"""Between the arrays that `fit` and `infer` are given, and those that a family needs.

An ordinal model has no intercept. The engine fits one all the same, in place of the thresholds' common shift.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxslopes.engine.backend.arrays import is_traced
from jaxslopes.engine.families import Family
from jaxslopes.engine.families.ordinal import MAX_CATEGORIES, Ordinal
from jaxslopes.engine.inference.result import Inference
from jaxslopes.engine.search.solution import Solution
from jaxslopes.engine.term import Rows
from jaxslopes.errors import InputError, is_count


def for_family(rows: Rows, family: Family | None, categories: int | None) -> tuple[Rows, Family | None]:
    """A linear model's offset leaves y. An ordinal y's values are ranked, unless it is coded already."""
    if categories is not None and not (
        isinstance(family, Ordinal) and is_count(categories, 2, MAX_CATEGORIES + 1)
    ):
        raise InputError(
            f"categories is for an ordinal response, and from 2 to {MAX_CATEGORIES}, not {categories!r}"
        )
    if family is None and rows.offset is not None:
        return rows._replace(y=rows.y.astype(float) - rows.offset, offset=None), None
    if not isinstance(family, Ordinal):
        return rows, family
    if categories is None:
        if not _readable(rows):
            raise InputError(
                "the categories of a traced ordinal y cannot be counted; code it from 0, and give categories="
            )
        y = np.asarray(rows.y, float)
        values = np.unique(
            y[np.isfinite(y) & (True if rows.weights is None else np.asarray(rows.weights) > 0)]
        )
        if not 2 <= (categories := len(values)) <= MAX_CATEGORIES:
            raise InputError(
                f"an ordinal y needs from 2 to {MAX_CATEGORIES} categories, and this has {categories:,}"
            )
        ranks = np.where(np.isfinite(y), np.searchsorted(values, y).clip(max=categories - 1), y)
        rows = rows._replace(y=jax.device_put(ranks, getattr(rows.y, "sharding", None)))
    return rows, Ordinal(family.link, int(categories))


def counted(rows: Rows, solution: Solution) -> int | None:
    """The `categories` with which to read these rows as the fit did."""
    return None if solution.thresholds is None or _readable(rows) else len(solution.thresholds) + 1


def with_ones(rows: Rows, family: Family | None) -> Rows:
    if not isinstance(family, Ordinal):
        return rows
    terms = tuple(replace(t, columns=t.columns and tuple(c + 1 for c in t.columns)) for t in rows.terms)
    return rows._replace(X=jnp.pad(rows.X, ((0, 0), (1, 0)), constant_values=1), terms=terms)


def without_ones(solution: Solution) -> Solution:
    if solution.thresholds is None or solution.separated is None:
        return solution
    return replace(
        solution, beta=solution.beta[1:], dropped=solution.dropped[1:], separated=solution.separated[1:]
    )


def without_first(inference: Inference) -> Inference:
    errors = (inference.variance_errors, inference.monte_carlo_errors)
    sampling, noise = (each and each._replace(standard_errors=each.standard_errors[1:]) for each in errors)
    return replace(
        inference,
        covariance=inference.covariance[1:, 1:],
        standard_errors=inference.standard_errors[1:],
        df=inference.df[1:],
        variance_errors=sampling,
        monte_carlo_errors=noise,
        _root=inference._root[:, 1:],
    )


def _readable(rows: Rows) -> bool:
    return not is_traced(rows.y, rows.weights) and getattr(rows.y, "is_fully_addressable", True)
