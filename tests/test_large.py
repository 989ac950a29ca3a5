"""The rules that only large tables use, turned on for small ones and held against the direct solver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.designs import model
from jaxslopes import lmm
from jaxslopes.design.build import build
from jaxslopes.engine.backend import loops, passes, products, stacks
from jaxslopes.engine.checks import as_rows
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


@pytest.mark.parametrize("weights", [None, "w"])
def test_rows_in_level_order_and_wide_batches_give_the_same_fit(weights, monkeypatch):
    formula, table = model("ratings-slopes", 3000)
    table = table.assign(w=1 + table.index % 3, z=np.cos(table.index))
    formula = formula.replace("~ x", "~ z + x").replace("1 + x | b", "1 + sin(x) | b")
    plain = lmm(formula, table, solver="iterative", weights=weights, jit=False)
    monkeypatch.setattr(passes, "UNCACHED_EFFECTS", 1)
    monkeypatch.setattr(passes, "BLOCK_ENTRIES", 2**13)
    monkeypatch.setattr(loops, "MANY_COLUMNS", 8)
    compiled = lmm(formula, table, solver="iterative", weights=weights, jit=True)
    assert_allclose(compiled.fixef(), plain.fixef(), rtol=1e-6)
    assert_allclose(compiled.log_likelihood, plain.log_likelihood, rtol=1e-10)


def test_compiled_passes_use_the_columns_and_ids_where_they_are(monkeypatch):
    monkeypatch.setattr(passes, "BLOCK_ENTRIES", 2**13)
    design = build(*model("paper", 3000), None)
    block = passes.as_blocks(as_rows(design.y, design.X, design.terms, None))[1]
    assert np.shares_memory(block.X, design.X)
    assert np.shares_memory(block.terms[0].ids, design.terms[0].ids)
