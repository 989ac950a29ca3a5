"""`infer` after the paper's methods. `test_engine.py` has the exact likelihood and the families."""

from dataclasses import replace

import pytest
from support.oracle import make
from support.ways import assert_exports_for_cuda

import jaxslopes


@pytest.mark.parametrize("method", ["vem", "backfit"])
def test_exports_for_cuda(method):
    case = make(2)
    case.terms[0] = replace(case.terms[0], n_levels=100)
    case.terms[1] = replace(case.terms[1], n_levels=90)

    def run(y, X, terms):
        solution = jaxslopes.fit(y, X, terms, method=method)
        return solution, jaxslopes.infer(y, X, terms, solution, effects=True)

    assert_exports_for_cuda(run, case.y, case.X, case.terms)
