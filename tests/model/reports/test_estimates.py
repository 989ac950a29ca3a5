"""R² and the comparison with least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.clean import clean, x, y, z

from benchmarks.calibration import CASES, Case, draw, fit
from jaxslopes import lmm


def test_r_squared_and_ols():
    model, X = clean(), np.column_stack([np.ones(240), x, z])
    g_term, h_term = (np.array(term["covariance"]) for term in model.to_dict()["random"])
    parts = np.array(
        [
            np.var(X @ model.fixef().estimate, ddof=1),
            np.mean(np.diag(X[:, :2] @ g_term @ X[:, :2].T)) + h_term.item(),
            model.sigma2,
        ]
    )
    assert_allclose(list(model.r_squared().values()), np.cumsum(parts)[:2] / parts.sum())
    assert_allclose(model.ols().estimate[:3], np.linalg.lstsq(X, y)[0])
    assert model.ols().naivety.idxmax() == "(worst combination)"


def test_an_offset_explains_nothing():
    table = draw(Case("gaussian", 20, 5, 0.0), np.random.default_rng(0)).assign(o=lambda d: d.row % 7.0)
    model = lmm("y ~ x + offset(o) + (1 | g)", table.assign(y=table.y + table.o))
    assert model.r_squared() == pytest.approx(lmm("y ~ x + (1 | g)", table).r_squared())


def test_an_effect_for_each_row_is_residual():
    case = CASES["Poisson, an effect for each row"]
    table = draw(case, np.random.default_rng(0))
    model = fit(case, table)
    variances = model.varcorr().set_index("group").estimate
    parts = [model.fixef().estimate["x"] ** 2 * table.x.var(), variances["g"], variances["row"]]
    total = sum(parts) + np.log1p(1 / table.y.mean())
    assert_allclose(list(model.r_squared().values()), np.cumsum(parts)[:2] / total)
