"""The direct solver's sparse layouts against dense algebra."""

import numpy as np
from support.exact import assert_exact, nested_and_crossed
from support.oracle import both_ways, make

from jaxslopes.engine.inputs.checks import as_rows
from jaxslopes.engine.solvers import choice as solvers
from jaxslopes.engine.solvers.choice import choose_solver
from jaxslopes.engine.solvers.direct import cost, traces


@both_ways("design method", ("nested", "ml"), ("nested", "reml"), ("crossed", "reml"))
def test_direct_is_exact_on_observed_pairs_alone(design, method, monkeypatch):
    for limit in ("SMALL_TABLE", "COMPILED_TABLE"):
        monkeypatch.setattr(solvers, limit, 0)
    monkeypatch.setattr(traces, "CLOSED", (0, 0) if design == "nested" else traces.CLOSED)
    monkeypatch.setattr(cost, "of_table", lambda rows: cost.Cost(np.inf, 0))
    case = nested_and_crossed(rows=400, inner_levels=90, crossed_levels=15) if design == "nested" else make(3)
    sparsity = choose_solver(as_rows(case.y, case.X, case.terms, None), "direct").sparsity
    assert len(sparsity.edges) == (2 if design == "nested" else 1) and all(sparsity.edges)
    assert_exact(case, method)
