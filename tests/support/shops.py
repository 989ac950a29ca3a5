"""A model with a large fixed factor, whose X may be given dense or sparse."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from jaxslopes import Term
from jaxslopes.engine.analysis import analyse
from support.oracle import Case

DAYS = 140  # too many for the iterative solver's dense block


def shops(rows=1500, days=DAYS, seed=0):
    """The case, and each row's day. X has an intercept, a slope, and the days but for the first."""
    rng = np.random.default_rng(seed)
    a, b = rng.integers(0, 200, rows), rng.integers(0, 70, rows)
    day = rng.permutation(np.arange(rows) % days)
    t = rng.normal(size=rows)
    effects = rng.normal(size=200)[a] + rng.normal(size=70)[b] + 0.5 * t * rng.normal(size=70)[b]
    y = effects + 0.5 * rng.normal(size=days)[day] + rng.normal(size=rows)
    X = np.column_stack([np.ones(rows), t, np.eye(days)[day][:, 1:]])
    terms = [Term(a, None, 200, columns=(0,)), Term(b, None, 70, columns=(0, 1))]
    return Case(y, X, terms, rng.uniform(0.5, 2, rows), [], 1.0), day


def with_columns(case, *columns):
    return replace(case, X=np.column_stack(columns))


def as_codes(case, **options):
    return analyse(case.y, sparse.csr_array(case.X), case.terms, case.weights, lambda *_: None, **options)
