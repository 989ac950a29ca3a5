"""The predicted time of a linear fit by the iterative solver, on NumPy, with single levels or with clusters."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse

from jaxslopes.engine.inputs.term import Rows, is_lagged, width
from jaxslopes.engine.solvers.clusters.layout import LARGEST
from jaxslopes.engine.solvers.direct import cost as direct
from jaxslopes.engine.solvers.direct.cost import Cost
from jaxslopes.engine.solvers.iterative.dense import small_terms

# It takes this many times longer when one large term is nested in another.
CRAWL = 150
# With clusters, a fit takes as long as this many factorisations, and some seconds more.
FACTORISATIONS, OVERHEAD = 9, 0.2


def seconds(rows: Rows) -> tuple[float, float]:
    """In the passes and outside them. They grow more slowly than the rows, as fewer probes are needed."""
    unit = 8e-5 * len(rows.y) ** 0.7
    return unit * sum(map(width, rows.terms)), 0.1 + unit * rows.X.shape[1] / 3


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
    return Cost(OVERHEAD + FACTORISATIONS * seconds, 8 * (stored + 4 * d * size))


def slowdown(rows: Rows) -> float:
    """Near 1 if the large terms are well crossed, and near `CRAWL` if one is nested in another.

    It follows the mean eighth power of two factors' canonical correlations, from one probe, for the worst two.
    """
    small = small_terms(rows)
    large = [
        replace(t, ids=t.ids[:, 0]) if is_lagged(t) else t for k, t in enumerate(rows.terms) if k not in small
    ]
    large = sorted((term for term in large if term.n_levels > 1), key=lambda term: -term.n_levels)
    worst = 0.0
    for inner, outer in combinations(large, 2):
        a, b = (np.sqrt(1 + np.bincount(term.ids, minlength=term.n_levels)) for term in (inner, outer))
        entries = 1 / (a[inner.ids] * b[outer.ids]), (inner.ids, outer.ids)
        incidence = sparse.coo_array(entries, shape=(len(a), len(b)))
        probe = np.random.default_rng(0).normal(size=len(b))
        probe -= b * (b @ probe) / (b @ b)
        for _ in range(2):
            probe = (incidence @ probe) @ incidence
        worst = max(worst, float(np.mean(probe**2)))
    return 1 + CRAWL * worst
