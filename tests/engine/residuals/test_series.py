import numpy as np
import pytest

from jaxslopes.engine.inputs.residuals import Correlation, ResidualParameters
from jaxslopes.engine.residuals.series import correlation_root

VISITS = np.array([[2, 1, 0.5, -0.2], [1, 3, 0, 0.4], [0.5, 0, 1, 0.1], [-0.2, 0.4, 0.1, 0.7]])


@pytest.mark.parametrize(
    ("name", "unit", "rho"),
    [
        ("ar1", 1, 0.7),
        ("ar1", 3, -0.7),
        ("ar1", 2, -0.7),
        ("ar1", 0.37, 0.7),
        ("ar1", 2, 0),
        ("cs", 1, -0.3),
        ("us", 1, 0),
    ],
)
def test_the_root_whitens_rows_in_any_order(name, unit, rho):
    series, visit = np.divmod(np.random.default_rng(0).permutation(40)[:29], 4)
    times = visit * unit
    gaps = np.abs(times[:, None] - times)
    K = {"ar1": rho**gaps, "cs": rho ** (gaps > 0), "us": VISITS[np.ix_(visit, visit)]}[name]
    K = K * (series[:, None] == series)
    root = correlation_root(
        Correlation(name, series, times, 4), ResidualParameters(None, np.array([rho]), VISITS)
    )
    L = root.whiten(np.eye(29))
    np.testing.assert_allclose(L @ K @ L.T, np.eye(29), atol=1e-12)
    np.testing.assert_allclose(root.transposed(np.eye(29)), L.T)
    np.testing.assert_allclose(root.colour(L), np.eye(29), atol=1e-12)
    assert not L[times[:, None] < times].any()
