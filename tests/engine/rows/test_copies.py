"""Terms whose columns are copies of X's."""

import numpy as np

from jaxslopes import Term
from jaxslopes.engine.inputs.checks import as_rows
from jaxslopes.engine.rows import copies


def test_copies_of_columns_are_found_only_if_every_row_agrees():
    X = np.random.default_rng(0).normal(size=(copies.MIN_ROWS, 3))
    codes, nearly = np.zeros(len(X), int), X[:, :2].copy()
    nearly[1, 1] += 1e-9
    rows = as_rows(X[:, 0], X, [Term(codes, X[:, [2, 0]], 1), Term(codes, nearly, 1)], None)
    assert [term.columns for term in copies.drop_copies(rows).terms] == [(2, 0), None]
