"""The predicted time of a linear fit by the iterative solver, on NumPy, with single levels or with clusters."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse

from jaxslopes.engine.inputs.term import Rows, Term, is_lagged, lags, row_entries, width
from jaxslopes.engine.solvers.clusters.layout import LARGEST
from jaxslopes.engine.solvers.direct import cost as direct
from jaxslopes.engine.solvers.direct.cost import Cost
from jaxslopes.engine.solvers.iterative.dense import small_terms
from jaxslopes.engine.solvers.iterative.draws import how_many

# It takes this many times longer when one large term is nested in another.
CRAWL = 150
# And this many when a lagged term's levels always follow each other in the same order.
IN_ORDER = 8
# With clusters, a fit takes as long as this many factorisations, and some seconds more.
FACTORISATIONS, OVERHEAD = 9, 0.2


def seconds(rows: Rows) -> tuple[float, float]:
    """In the passes and outside them. They grow more slowly than the rows, as fewer probes are needed."""
    unit = 8e-5 * len(rows.y) ** 0.7
    return unit * row_entries(rows) + _redrawn(rows), 0.1 + unit * rows.X.shape[1] / 3


def coded_seconds(rows: Rows) -> float:
    """Of the passes that give the covariance of coded fixed effects."""
    return 2e-8 * len(rows.y) * sum(map(width, rows.terms)) * sum(term.n_levels for term in rows.flat_terms)


def with_clusters(rows: Rows, degrees: np.ndarray, size: int = LARGEST) -> Cost:
    """Where the largest term's levels have this many edges, and the blocks have this size."""
    d = sum(rows.sizes) - rows.sizes[rows.by_size[0]]
    seconds, stored = direct.of_edges(rows, rows.by_size[0], degrees)
    seconds += direct.of_blocks(d, min(d, size), 0)
    # Each fixed column is solved for in every sweep.
    seconds += rows.X.shape[1] * (degrees.sum() * 1e-8 + d * 6e-7)
    return Cost(
        OVERHEAD + FACTORISATIONS * seconds + direct.of_lags(rows) + _redrawn(rows),
        8 * (stored + 4 * d * size),
    )


def slowdown(rows: Rows) -> float:
    """Near 1 if the large terms are well crossed, and near `CRAWL` if one is nested in another."""
    small = small_terms(rows)
    large = sorted((t for k, t in enumerate(rows.terms) if k not in small), key=lambda term: -term.n_levels)
    own = [_at_lag(term, 0) for term in large if term.n_levels > 1]
    nested = [_overlap(inner, outer) for inner, outer in combinations(own, 2)]
    in_order = [_overlap(_at_lag(term, 0), _at_lag(term, 1)) for term in large if lags(term) > 1]
    return 1 + CRAWL * max(nested, default=0) + IN_ORDER * max(in_order, default=0)


def _at_lag(term: Term, lag: int) -> Term:
    return replace(term, ids=term.ids[:, lag]) if is_lagged(term) else term


def _overlap(inner: Term, outer: Term) -> float:
    """The mean eighth power of two factors' canonical correlations, from one probe."""
    a, b = (np.sqrt(1 + np.bincount(term.ids, minlength=term.n_levels)) for term in (inner, outer))
    entries = 1 / (a[inner.ids] * b[outer.ids]), (inner.ids, outer.ids)
    incidence = sparse.coo_array(entries, shape=(len(a), len(b)))
    probe = np.random.default_rng(0).normal(size=len(b))
    probe -= b * (b @ probe) / (b @ b)
    for _ in range(2):
        probe = (incidence @ probe) @ incidence
    return float(np.mean(probe**2))


def _redrawn(rows: Rows) -> float:
    """The seconds in the draws of the effects' errors, which every step needs if a term is lagged."""
    if not rows.has_lagged:
        return 0
    return direct.LAGGED_STEPS * how_many(rows) * len(rows.y) * row_entries(rows) * 1.5e-8
