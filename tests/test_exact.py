"""ML and REML, by both solvers, against dense linear algebra and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from oracle import assert_same_fit, at_once, both_ways, make

from jaxslopes import InputError, Term
from jaxslopes.engine import solvers
from jaxslopes.engine.checks import as_rows
from jaxslopes.engine.likelihood import direct
from jaxslopes.engine.solvers import choose_solver
from jaxslopes.hypotheses import Sampling, wald

pytestmark = pytest.mark.usefixtures("way")


def conditional_variances(case, k):
    prior, Z, q = case.priors()[k], case.design(case.terms[k]), len(case.covariances[k])
    whole = prior - prior @ Z.T @ np.linalg.solve(case.V(), Z) @ prior
    return np.einsum("iaib->iab", whole.reshape(len(whole) // q, q, -1, q))


@both_ways("n_terms method", (2, "reml"), (1, "ml"), (3, "ml"))
def test_direct_reaches_the_optimum(n_terms, method):
    assert_exact(make(n_terms), method)


@both_ways("design method", ("nested", "ml"), ("nested", "reml"), ("crossed", "reml"))
def test_direct_is_exact_on_observed_pairs_alone(design, method, monkeypatch):
    for limit in ("SMALL_TABLE", "COMPILED_TABLE"):
        monkeypatch.setattr(solvers, limit, 0)
    monkeypatch.setattr(direct, "CLOSED", (0, 0) if design == "nested" else direct.CLOSED)
    monkeypatch.setattr(solvers, "_table", lambda rows: solvers.Cost(np.inf, 0))
    case = nested_and_crossed(rows=400, inner_levels=90, crossed_levels=15) if design == "nested" else make(3)
    sparsity = choose_solver(as_rows(case.y, case.X, case.terms, None), "direct")[1]
    assert len(sparsity.edges) == (2 if design == "nested" else 1) and all(sparsity.edges)
    assert_exact(case, method)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_differences_give_the_closed_forms_information(method, monkeypatch):
    closed = make(3).analyse(method=method).inference
    monkeypatch.setattr(direct, "CLOSED", (0, 0))
    differenced = make(3).analyse(method=method).inference
    assert_allclose(differenced.df, closed.df, rtol=2e-4)
    assert not np.array_equal(differenced.df, closed.df)


def assert_exact(case, method):
    restricted = method == "reml"
    solution = case.fit(method=method, solver="direct")
    fitted, inference = case.at(solution), case.infer(solution, effects=True)
    best = fitted.log_likelihood(restricted)
    assert max(near.log_likelihood(restricted) for near in fitted.neighbours(1e-5)) < best + 1e-10
    assert_allclose(inference.log_likelihood, best, atol=1e-9)
    assert inference.log_likelihood_se == 0
    assert_allclose(solution.beta, fitted.beta(), atol=1e-9)
    assert_allclose(inference.covariance, fitted.beta_covariance(), atol=1e-9)
    for k, effects in enumerate(fitted.effects()):
        assert_allclose(solution.effects[k], effects, atol=1e-9)
        assert_allclose(inference.conditional_variances[k], conditional_variances(fitted, k), atol=1e-9)
    assert_as_on_numpy(case, solution, inference)


def assert_as_on_numpy(case, solution, inference):
    if not case.on_numpy:
        other = case.analyse(method=solution.method, solver=solution.solver)
        assert_same_fit(solution, other.solution)
        assert_allclose(inference.standard_errors, other.inference.standard_errors, rtol=1e-6)
        assert_allclose(inference.log_likelihood, other.inference.log_likelihood, rtol=0, atol=1e-6)


def nested_and_crossed(rows=900, inner_levels=160, crossed_levels=70):
    """Terms too large for the dense block, one nested in a small one, and one with a slope."""
    case, rng = make(3, rows=rows), np.random.default_rng(100)
    inner = rng.integers(0, inner_levels, rows)
    terms = [
        Term(inner, None, inner_levels, columns=(0,)),
        Term(inner % 6, None, 6, columns=(0,)),
        replace(case.terms[0], ids=rng.integers(0, crossed_levels, rows), n_levels=crossed_levels),
    ]
    case = replace(case, terms=terms, covariances=[np.eye(1), 0.5 * np.eye(1), case.covariances[0]])
    return replace(case, y=np.linalg.cholesky(case.V()) @ rng.normal(size=rows))


@both_ways("method", ["reml"], ["ml"])
def test_iterative_is_within_its_monte_carlo_error(method):
    case, restricted = nested_and_crossed(), method == "reml"
    solution = case.fit(method=method, solver="iterative")
    fitted, inference = case.at(solution), case.infer(solution, effects=True)
    assert solution.solver == "iterative"
    assert_allclose(solution.beta, fitted.beta(), atol=1e-6)
    assert_allclose(inference.covariance, fitted.beta_covariance(), atol=1e-7)
    assert 0 < inference.log_likelihood_se < 0.5
    assert abs(inference.log_likelihood - fitted.log_likelihood(restricted)) < 4 * inference.log_likelihood_se
    for k in range(3):
        ours, exact = (
            np.einsum("iaa->ia", v)
            for v in (inference.conditional_variances[k], conditional_variances(fitted, k))
        )
        assert_allclose(ours, exact, rtol=0.25)
        assert_allclose(ours.mean(), exact.mean(), rtol=0.02)

    optimum, errors = fitted.scoring_step(restricted)
    for k in range(3):
        assert np.all(abs(solution.covariances[k] - optimum[k]) < 0.15 * errors[k])
        assert_allclose(inference.variance_errors.covariances[k], errors[k], rtol=0.15)
    assert np.all(inference.monte_carlo_errors.standard_errors < 0.005 * inference.standard_errors)

    assert_as_on_numpy(case, solution, inference)
    assert case.fit(method=method, solver="iterative").sigma2 == solution.sigma2
    assert case.fit(method=method, solver="iterative", seed=1).sigma2 != solution.sigma2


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


@both_ways()
def test_a_perfect_correlation_is_reached_and_flagged():
    case = make(2)
    case.covariances[0], rng = np.array([[1.0, 1], [1, 1]]), np.random.default_rng(3)
    fits = []
    for _ in range(6):
        case.y = np.linalg.cholesky(case.V()) @ rng.normal(size=len(case.y))
        solution = case.fit(method="reml", solver="direct")
        fitted = case.at(solution)
        assert (
            max(near.log_likelihood(True) for near in fitted.neighbours(1e-5))
            < fitted.log_likelihood(True) + 1e-8
        )
        assert solution.singular[0] == (np.linalg.eigvalsh(solution.covariances[0])[0] < 1e-8)
        fits.append(solution.singular[0])
    assert any(fits) and not all(fits)


def test_the_solver_is_chosen_from_shapes():
    def rows(*levels):
        ones = np.broadcast_to(1.0, (10**6, 1))
        return as_rows(ones[:, 0], ones, [Term(ones[:, 0], ones, n) for n in levels], None)

    assert [choose_solver(rows(*n), "auto", False)[0] for n in ([10**5], [10**4, 30], [10**4, 5000])] == [
        "direct",
        "direct",
        "iterative",
    ]
    with pytest.raises(InputError, match='use solver="iterative"'):
        choose_solver(rows(500_000, 400_000), "direct", False)


def test_wald_pools_the_principal_components_degrees_of_freedom():
    spread = np.array([np.diag([np.sqrt(2 / 4), 0]), np.diag([0, np.sqrt(2 / 200)])])
    expected = 4 / 2 + 200 / 198  # the mean of 2F
    for contrasts in ([[2, 0], [0, 1]], [[3, 1], [3, -1]]):
        test = wald(contrasts, Sampling(np.ones(2), np.eye(2), spread))
        assert_allclose(test.denominator_df, 2 * expected / (expected - 2))
