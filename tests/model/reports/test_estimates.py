"""R² and the comparison with least squares."""

import numpy as np
from numpy.testing import assert_allclose
from support.clean import clean, x, y, z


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
