"""The deviance keeps its digits when the effects dwarf the residual."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.oracle import at_once

from jaxslopes import Term, lmm


@pytest.mark.parametrize("scale", [1e3, 1e4])
def test_huge_effects_have_their_sample_variance(scale):
    """Their errors are then negligible. The gradient is a tiny difference of sums, which must not drown in rounding."""
    rng = np.random.default_rng(5)
    a, b, X = rng.integers(0, 12, 600), rng.integers(0, 4, 600), np.c_[np.ones(600), rng.normal(5, size=600)]
    u, v = scale * rng.normal(size=(12, 2)), scale * rng.normal(size=4)
    y = np.sum(X * u[a], axis=1) + v[b] + rng.normal(size=600)
    terms = [Term(a, X, 12), Term(b, None, 4, columns=(0,))]
    solution = at_once(y, X, terms, method="reml", solver="direct").solution
    assert_allclose(solution.covariances[0], np.cov(u.T), atol=5e-3 * scale**2)
    assert_allclose(solution.covariances[1], np.var(v, ddof=1), rtol=5e-3)


@pytest.mark.parametrize("sd", [1e4, 1e6, 1e8])
def test_huge_effects_leave_the_regression_within_levels(sd):
    """OLS's slope is then far off, and what it leaves cancels when the slope is put right."""
    rng = np.random.default_rng(0)
    g, (x, noise) = rng.integers(0, 15, 100), rng.normal(size=(2, 100))
    model = lmm("y ~ x + (1 | g)", {"g": g, "x": x, "y": x + noise + sd * rng.normal(size=15)[g]})
    within, squares = np.linalg.lstsq(np.column_stack([x, np.eye(15)[g]]), x + noise)[:2]
    assert_allclose([model.fixef().estimate["x"], model.sigma2], [within[0], squares[0] / 84], rtol=1e-4)
