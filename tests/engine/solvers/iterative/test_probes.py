"""Probes are solved for no more often than the estimates need."""

import numpy as np
import pytest

from benchmarks.designs import model
from jaxslopes import lmm
from jaxslopes.engine.solvers.iterative import cost, probes


@pytest.mark.parametrize(("design", "rows", "saves"), [("films", 200_000, True), ("moving", 4000, False)])
def test_losses_are_used_again_only_where_that_moves_no_estimate(design, rows, saves, monkeypatch):
    monkeypatch.setattr(cost, "OVERHEAD", np.inf)
    formula, table = model(design, rows)
    solves = []
    solve = probes.solve
    monkeypatch.setattr(probes, "solve", lambda *given: solves.append(1) or solve(*given))
    quick = lmm(formula, table, solver="iterative").varcorr()
    fewer = len(solves)
    monkeypatch.setattr(probes, "SENSITIVITY", np.inf)
    always = lmm(formula, table, solver="iterative").varcorr()
    exact = lmm(formula, table, solver="direct").varcorr()

    assert (fewer < len(solves) - fewer) == saves
    assert np.all(abs(quick.estimate - always.estimate) < 0.005 * exact.std_error)
    assert np.all(abs(quick.estimate - exact.estimate) < 4 * quick.mc_error + 0.02 * exact.std_error)
