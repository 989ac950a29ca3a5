"""Our acceleration against the NumPy baseline."""

from support.oracle import assert_same_fit, at_once

from benchmarks.baseline import clubbed_vem, numpy_terms
from jaxslopes.simulation import simulate


def test_acceleration_reaches_the_baselines_limit_in_tens_of_sweeps():
    data = simulate("general", 5_000)
    ours = at_once(data.y, data.X, data.terms).solution
    theirs = clubbed_vem(data.y, data.X, numpy_terms(data), tol=1e-9, max_sweeps=4000)
    assert ours.iterations <= 40
    assert theirs.sweeps > 100
    assert_same_fit(ours, theirs, 5e-4)


def test_levels_with_few_rows_take_tens_of_sweeps():
    data = simulate("retail", 20_000)
    solution = at_once(data.y, data.X, data.terms).solution
    assert solution.iterations <= 40
    assert_same_fit(solution, at_once(data.y, data.X, data.terms, tol=1e-10).solution, 1e-4)
