"""The paper's algorithm against the NumPy baseline."""

import pytest
from support.oracle import assert_same_fit, at_once

from benchmarks.baseline import clubbed_vem, numpy_terms
from jaxslopes.simulation import simulate


@pytest.mark.parametrize("name", ["paper", "diagonal"])
def test_as_printed_matches_the_baseline(name):
    data = simulate(name, 10_000)
    ours = at_once(data.y, data.X, data.terms, accelerate=False).solution
    theirs = clubbed_vem(data.y, data.X, numpy_terms(data), diagonal=name == "diagonal")
    assert_same_fit(ours, theirs, 1e-9)
    assert ours.iterations == theirs.sweeps
