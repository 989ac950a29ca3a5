"""The paper's algorithms and our acceleration, against the NumPy baseline."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import assert_same_fit, at_once

from benchmarks.baseline import clubbed_vem, numpy_terms
from jaxslopes.simulation import frobenius_error, kl_error, simulate


@pytest.mark.parametrize("name", ["paper", "diagonal"])
def test_as_printed_matches_the_baseline(name):
    data = simulate(name, 10_000)
    ours = at_once(data.y, data.X, data.terms, accelerate=False).solution
    theirs = clubbed_vem(data.y, data.X, numpy_terms(data), diagonal=name == "diagonal")
    assert_same_fit(ours, theirs, 1e-9)
    assert ours.iterations == theirs.sweeps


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


def test_unstructured_moments_are_close_to_the_truth():
    data = simulate("paper", 200_000)
    solution = at_once(data.y, data.X, data.terms, method="backfit").solution
    # Knowing the effects themselves, the expected error would be q(q + 1) / (4 · levels).
    assert kl_error(data.covariances, solution.covariances).max() < 3 * 5 / data.terms[0].n_levels
    assert_allclose(solution.sigma2, 1, atol=0.1)


def test_errors_match_closed_forms():
    assert_allclose(kl_error(np.eye(2), np.diag([2.0, 1.0])), (0.5 + np.log(2) - 1) / 2)
    assert kl_error(np.eye(2), np.ones((2, 2))) == np.inf
    assert frobenius_error(np.eye(2), np.diag([4.0, 5.0])) == 5
