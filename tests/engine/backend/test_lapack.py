"""Factorisations that are shared among threads."""

import numpy as np
from numpy.testing import assert_allclose

from jaxslopes.engine.backend import lapack


def test_large_factorisations_match_numpy(monkeypatch):
    for name, value in {"PANELLED": 0, "PANEL": 4, "SLOW": 0}.items():
        monkeypatch.setattr(lapack, name, value)
    root = np.random.default_rng(0).normal(size=(9, 6))
    matrix = root.T @ root
    factor = lapack.lapack("dpotrf", matrix)
    assert_allclose(factor, np.linalg.cholesky(matrix))
    assert_allclose(lapack.lapack("dpotri", factor), np.tril(np.linalg.inv(matrix)))
    assert np.isnan(lapack.lapack("dpotrf", -matrix)).all()
