"""The rules that only large tables use, turned on for small ones and held against the direct solver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.designs import model
from jaxslopes import lmm
from jaxslopes.engine.backend import products, stacks
from jaxslopes.engine.levels import equations


@pytest.mark.parametrize("design", ["general", "ratings-slopes", "moving"])
def test_early_stops_and_shared_work_change_nothing_that_matters(design, monkeypatch):
    formula, table = model(design, 4000)
    exact, strict = (lmm(formula, table, solver=solver) for solver in ("direct", "iterative"))
    monkeypatch.setattr(equations, "COSTLY_ROWS", 1)
    monkeypatch.setattr(products, "MANY_LEVELS", 1)
    monkeypatch.setattr(stacks, "THREADED_ENTRIES", 2**12)
    monkeypatch.setattr(stacks, "BATCH_ENTRIES", 2**8)
    quick = lmm(formula, table, solver="iterative")

    assert_allclose(quick.vcov(), strict.vcov(), rtol=1e-5, atol=1e-8)
    assert_allclose(quick.fixef().df, strict.fixef().df, rtol=1e-2)
    assert abs(quick.log_likelihood - strict.log_likelihood) < 0.1 * quick.log_likelihood_se
    assert abs(quick.log_likelihood - exact.log_likelihood) < 4 * quick.log_likelihood_se < 2
    errors = [each.predict(table[:500], interval="confidence").std_error for each in (quick, strict, exact)]
    assert_allclose(errors[0], errors[1], rtol=1e-2)
    assert abs(np.mean(errors[0] / errors[2]) - 1) < 0.02
