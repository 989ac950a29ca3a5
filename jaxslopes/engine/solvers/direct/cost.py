"""The predicted time and memory of a linear fit by the direct solver, on NumPy."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from jaxslopes.engine.inputs.term import Rows, is_lagged, lags, n_parameters, row_entries, width
from jaxslopes.engine.solvers.direct.linked import numbers_in_links
from jaxslopes.engine.solvers.direct.sparsity import Sparsity

# A fit with lagged terms has about this many steps, each of which has new rows.
LAGGED_STEPS = 8


class Cost(NamedTuple):
    seconds: float
    bytes: float


def of_table(rows: Rows) -> Cost:
    """With a table of all pairs of levels."""
    return of_elimination(rows, rows.by_size[:1], None)


def of_layout(rows: Rows, sparsity: Sparsity | None, predictions: bool) -> Cost:
    if sparsity is None:
        return of_table(rows)
    degrees = sparsity.degrees()
    eliminated = list(sparsity.order[: len(sparsity.edges)])
    if sparsity.layout:
        return of_clusters(rows, eliminated, degrees, *sparsity.layout.shape[1:], predictions)
    return of_elimination(rows, eliminated, degrees)


def of_elimination(rows: Rows, eliminated: list[int], degrees: np.ndarray | None) -> Cost:
    """With these terms eliminated level by level. `degrees` are their levels' edges, or None for a table of all pairs."""
    d = float(sum(rows.sizes) - sum(rows.sizes[k] for k in eliminated))
    if degrees is None:
        entries = rows.sizes[eliminated[0]] * d
        seconds = entries * (d * 8e-11 + 3e-8)
        stored = 10 * entries
    else:
        seconds, stored = of_edges(rows, eliminated[0], degrees)
    factorisations = 7 + sum(n_parameters(rows.terms[k]) for k in eliminated)
    seconds = factorisations * (seconds + d * d * (d * 2e-11 + 1e-8))
    return Cost(seconds + of_lags(rows), 8 * (stored + 10 * d * d))


def of_clusters(
    rows: Rows, eliminated: list[int], degrees: np.ndarray, size: int, border: int, predictions: bool = True
) -> Cost:
    """The same with a remainder of blocks of this size and a border. `predictions` need a `Linked`, once."""
    d = float(sum(rows.sizes) - sum(rows.sizes[k] for k in eliminated))
    seconds, stored = of_edges(rows, eliminated[0], degrees)
    factorisations = 7 + sum(map(n_parameters, rows.terms))
    whole = min(d * d, numbers_in_links(sum(rows.sizes) - d, d, size, border)) * predictions
    seconds = factorisations * (seconds + of_blocks(d, size, border)) + whole * (border * 1e-11 + 2e-8)
    return Cost(seconds + of_lags(rows), 8 * (stored + 4 * d * (size + 2 * border) + 3 * whole))


def of_lags(rows: Rows) -> float:
    """The seconds in the passes over lagged terms' pairs of levels, which every step makes again."""
    pairs = combinations_with_replacement(rows.terms, 2)
    entries = sum(lags(a) * width(a) * lags(b) * width(b) for a, b in pairs if is_lagged(a) or is_lagged(b))
    return LAGGED_STEPS * len(rows.y) * (entries + 2 * row_entries(rows)) * 1e-8 if entries else 0


def of_edges(rows: Rows, first: int, degrees: np.ndarray) -> tuple[float, float]:
    """The seconds in one factorisation and inversion, and the numbers stored, for levels with this many edges."""
    q = width(rows.terms[first])
    edges = float(degrees.sum())
    products = degrees @ (degrees + 1.0) / 2
    return edges * q * 1e-7 + products * (1 + q) * 1e-8, edges * q * 20 + products * (8 + 2 * q)


def of_blocks(d: float, size: int, border: int) -> float:
    """The seconds in one factorisation and inversion of d effects in blocks of this size, with a border."""
    return d * (size + border) * ((size + border) * 1.5e-10 + 1e-8)
