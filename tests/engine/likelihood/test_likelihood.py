"""ML and REML against dense algebra and closed forms, down to tables with no residual."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from support.exact import assert_exact
from support.oracle import at_once, both_ways, make

from jaxslopes import FitWarning, InputError, Term, lmm


@both_ways("n_terms method", (2, "reml"), (1, "ml"), (3, "ml"))
def test_direct_reaches_the_optimum(n_terms, method):
    assert_exact(make(n_terms), method)


def balanced(row_variance, seed=1):
    """8 × 5 with one row a cell. The rows' mean square is set to give exactly this variance."""
    rng = np.random.default_rng(seed)
    noise, rows = rng.normal(size=(8, 5)), rng.normal(size=8)
    noise += noise.mean() - noise.mean(axis=0) - noise.mean(axis=1, keepdims=True)
    noise /= np.sqrt(np.sum(noise**2) / 28)
    rows = (rows - rows.mean()) / rows.std(ddof=1) * np.sqrt(row_variance + 1 / 5)
    columns = np.array([-2, -1, 0, 1, 2.0])
    terms = [Term(ids, None, ids.max() + 1, columns=(0,)) for ids in np.divmod(np.arange(40), 5)]
    return (3 + noise + rows[:, None] + columns).ravel(), np.ones((40, 1)), terms


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_balanced_designs_match_the_analysis_of_variance(solver):
    def fit(arrays, **options):
        return at_once(*arrays, method="reml", solver=solver, tol=1e-9, **options)[:2]

    zeros = {"covariances": np.zeros((2, 1, 1)), "sigma2": 1.0}  # a start that must be left
    for variance in (1.5, 1e-4):
        solution, inference = fit(balanced(variance), **zeros)
        squares, df = np.array([1 + 5 * variance, 20, -1]), np.array([7, 4, 28])
        assert_allclose(
            [*np.ravel(solution.covariances), solution.sigma2], [variance, 19 / 8, 1], rtol=1e-5, atol=1e-6
        )
        assert not solution.singular.any()
        assert_allclose(inference.standard_errors**2, squares.sum() / 40, rtol=1e-5)
        assert_allclose(inference.df, squares.sum() ** 2 / np.sum(squares**2 / df), rtol=1e-4)
        assert_allclose(inference.variance_errors.sigma2, np.sqrt(2 / 28), rtol=1e-4)
        assert_allclose(
            inference.variance_errors.covariances[1], np.sqrt(2 * 400 / 4 + 2 / 28) / 8, rtol=1e-4
        )
        lower, upper = inference.intervals(level=0.9)
        assert_allclose(
            [lower, upper], scipy.stats.t.interval(0.9, inference.df, 3, inference.standard_errors)
        )

    solution = fit(balanced(-0.1), **zeros)[0]
    assert solution.singular.tolist() == [True, False] and solution.iterations < 30
    assert_allclose(solution.sigma2, (7 * 0.5 + 28) / 35, rtol=1e-5)


def repeats(noise, seed=0):
    """20 levels with 6 rows each. x is constant within a level."""
    rng, g = np.random.default_rng(seed), np.arange(120) // 6
    x = rng.normal(290, 5, 20)
    return {"g": g, "x": x[g], "y": (0.1 * x + rng.normal(0, 2, 20))[g] + noise * rng.normal(size=120)}


@pytest.mark.parametrize("noise", [1e-3, 1e-5, 1e-8])
def test_precise_repeats_give_least_squares_on_the_means(noise):
    data = repeats(noise)
    model, by_level = lmm("y ~ x + (1 | g)", data), data["y"].reshape(20, 6)
    line, covariance = np.polyfit(data["x"][::6], by_level.mean(axis=1), 1, cov=True)
    expected = [line[0], covariance[0, 0] ** 0.5, 18]
    assert_allclose(model.fixef().loc["x", ["estimate", "std_error", "df"]], expected, rtol=1e-3)
    assert_allclose(model.sigma2, by_level.var(axis=1, ddof=1).mean(), rtol=1e-3)


@pytest.mark.parametrize("method", ["reml", "ml", "vem"])
def test_no_residual_is_never_called_converged(method):
    with pytest.warns(FitWarning, match="not converged.*residual"):
        assert not lmm("y ~ x + (1 | g)", repeats(0), method=method, max_sweeps=100).converged


def test_the_iterative_solver_says_why_it_cannot_start_without_a_residual():
    with pytest.raises(InputError, match="leave no residual"):
        lmm("y ~ x + (1 | g)", repeats(0, seed=1), solver="iterative")
