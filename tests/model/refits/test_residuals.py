"""A linear model's quantile residuals."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import panel

from benchmarks.calibration import Case, draw
from jaxslopes import FitWarning, lmm

TABLE = draw(Case("gaussian", 30, 3, 0.0, terms="(1 | g) + (1 | h)"), np.random.default_rng(0))
TABLE = TABLE.assign(w=1.0 + TABLE.row % 3, alone=1.0 * (TABLE.row == 0))


def test_each_is_the_standardised_error_of_leaving_its_row_out():
    model = lmm("y ~ x + alone + (1 | g) + (1 | h)", TABLE, weights="w")
    variances = model.varcorr().set_index("group").estimate
    V = np.diag(model.sigma2 / TABLE.w) + sum(
        variances[name] * np.equal.outer(*[TABLE[name].to_numpy()] * 2) for name in "gh"
    )
    X, inverse = np.column_stack([np.ones(90), TABLE.x, TABLE.alone]), np.linalg.inv(V)
    P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    found = model.residuals(kind="quantile")
    assert_allclose(found[1:], (P @ TABLE.y)[1:] / np.sqrt(np.diag(P)[1:]), atol=1e-6)
    assert np.isnan(found[0])


def test_without_the_table_they_are_pearsons_with_a_warning():
    model = pickle.loads(pickle.dumps(lmm("y ~ x + (1 | g)", TABLE)))
    with pytest.warns(FitWarning, match="these are Pearson residuals"):
        assert_allclose(model.residuals(kind="quantile"), model.residuals(kind="pearson"))


@pytest.mark.parametrize("name", panel.MODELS)
def test_each_kind_with_structured_residuals(name):
    model, rows = panel.fitted(name), panel.OLD
    R = panel.residual_covariance(model, rows)
    raw = model.residuals().to_numpy()
    assert_allclose(model.residuals(kind="pearson"), raw / np.sqrt(np.diag(R)))
    order = np.argsort(rows.day.to_numpy())
    white = np.linalg.solve(np.linalg.cholesky(R[np.ix_(order, order)]), raw[order])
    assert_allclose(model.residuals(kind="normalised")[order], white, atol=1e-9)
    X, inverse = np.c_[np.ones(len(rows)), rows.x], np.linalg.inv(R + panel.random_covariance(model, rows))
    P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    assert_allclose(model.residuals(kind="quantile"), P @ rows.y / np.sqrt(np.diag(P)), atol=1e-5)


def test_independent_residuals_are_normalised_by_scaling():
    model = lmm("y ~ x + (1 | g)", TABLE, weights="w")
    assert_allclose(model.residuals(kind="normalized"), model.residuals() * np.sqrt(TABLE.w / model.sigma2))
