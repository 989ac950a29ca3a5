"""Whole fits with structured residuals, against dense algebra."""

import numpy as np
import pytest
from support.residual_oracle import Dense

from jaxslopes import Term
from jaxslopes.engine.analysis import Correlation, Residuals, adjustment, analyse

SUBJECTS, VISITS = 26, 5


def quiet(*_):
    pass


def problem(correlation=None, terms="", dispersion=False, weights=False, known=False, rho=0.5, seed=0):
    """Subjects miss some visits, and the rows come in no order. `terms` has s for subjects, i for items, v for visits."""
    rng = np.random.default_rng(seed)
    kept = rng.permutation(SUBJECTS * VISITS)[:111]
    subject, visit = np.divmod(kept, VISITS)
    n = len(kept)
    X = np.column_stack([np.ones(n), rng.normal(3, 2, n), subject % 2])
    item = rng.integers(0, 9, n)
    named = {
        "s": Term(subject, X[:, :2], SUBJECTS),
        "i": Term(item, X[:, :2], 9),
        "v": Term(visit, X[:, :1], VISITS),
    }
    terms = [named[letter] for letter in terms]
    times = {"uneven": visit * 1.7 + rng.random(n), "weekly": 7 * visit}.get(correlation, visit)
    name = "ar1" if correlation in ("uneven", "weekly") else correlation
    columns = np.column_stack([X[:, ::2], rng.normal(5, 1, n)]) if dispersion else None
    w = rng.uniform(0.5, 3, n) if weights or known else None
    noise = np.linalg.cholesky(rho ** np.abs(visit[:, None] - visit) * (subject[:, None] == subject))
    y = X @ [10, 1, 2] + noise @ rng.normal(size=n) * (1 + dispersion * X[:, 2]) / np.sqrt(
        1 if w is None else w
    )
    for term in terms:
        y += np.sum(term.Z * rng.normal(0, 1.5, (term.n_levels, term.Z.shape[1]))[term.ids], axis=1)
    return y, X, terms, w, Residuals(name and Correlation(name, subject, times, VISITS), columns, known)


CASES = {
    "ar1": {"correlation": "ar1"},
    "negative ar1, a week apart": {"correlation": "weekly", "rho": -0.5},
    "uneven ar1": {"correlation": "uneven", "terms": "v"},
    "cs": {"correlation": "cs", "terms": "i"},
    "negative cs": {"correlation": "cs", "rho": -0.6},
    "us": {"correlation": "us"},
    "us with all else": {"correlation": "us", "terms": "v", "dispersion": True, "weights": True},
    "ar1 with all else": {"correlation": "ar1", "terms": "si", "dispersion": True, "weights": True},
    "dispersion": {"dispersion": True, "terms": "si"},
    "dispersion alone": {"dispersion": True, "weights": True},
    "known": {"known": True, "terms": "si"},
    "known with ar1": {"known": True, "correlation": "ar1", "terms": "s"},
}


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("case", CASES)
def test_a_fit_is_the_dense_optimum_with_its_errors(case, method):
    *arrays, residuals = problem(**CASES[case])
    fit = analyse(*arrays, quiet, residuals=residuals, method=method)
    dense = Dense(*arrays, residuals, method == "reml")
    estimates = dense.pack(fit)
    beta, covariance, log_likelihood = dense.gls(estimates)
    assert fit.inference.converged and fit.solution.iterations < 30
    np.testing.assert_allclose(fit.solution.beta, beta, rtol=1e-8)
    np.testing.assert_allclose(fit.inference.covariance, covariance, rtol=1e-7)
    assert fit.inference.log_likelihood == pytest.approx(log_likelihood, abs=1e-8)
    information, score = dense.information(estimates), dense.score(estimates)
    assert np.linalg.eigvalsh(information)[0] > 0 and score @ np.linalg.solve(information, score) < 1e-9
    np.testing.assert_allclose(fit.inference.df, dense.satterthwaite(estimates, information), rtol=3e-3)
    if len(rho := fit.residuals.sampling.rho.T):
        error = np.sqrt(np.linalg.inv(information)[-1, -1])
        assert np.linalg.norm(rho) == pytest.approx(error, rel=3e-3)
    if method == "reml":
        if not residuals.correlation:
            information = dense.information(estimates, expected=True)
        root, _, inflation = adjustment(*arrays, quiet, residuals=residuals, method=method)
        expected = np.diag(dense.kenward_roger(estimates, information) - covariance)
        np.testing.assert_allclose(np.diag(root.T @ inflation @ root - covariance), expected, rtol=5e-3)


def test_a_group_whose_residual_variance_is_zero_is_reached():
    """One visit shows each subject's effect exactly, so the others' variances have a closed form."""
    rng = np.random.default_rng(1)
    subject, visit = np.divmod(np.arange(60), 3)
    y = rng.normal(0, 3, 20)[subject] + rng.normal(size=60) * (visit > 0)
    y = y.reshape(20, 3) - np.outer(y[1::3] - y[::3], [0, 0, 0.3])
    X = np.eye(3)[visit]
    terms = [Term(subject, np.ones((60, 1)), 20)]
    fit = analyse(y.ravel(), X, terms, None, quiet, residuals=Residuals(None, X), method="reml")
    variances = np.exp(2 * fit.residuals.values.dispersion)
    assert fit.solution.converged and variances[0] < 1e-3
    np.testing.assert_allclose(variances[1:], np.var(y[:, 1:] - y[:, :1], axis=0, ddof=1), rtol=1e-3)
    assert fit.solution.sigma2 == pytest.approx(variances.mean())


def test_a_visit_that_can_be_fitted_exactly_does_not_converge():
    y, X, _, _, residuals = problem("us")
    subject, visit = residuals.correlation[1:3]
    by_visit = np.zeros((SUBJECTS, VISITS))
    by_visit[subject, visit] = y
    copied = np.where(visit == 4, by_visit[subject, 3], y)
    kept = (visit < 4) | (copied != 0)
    correlation = Correlation("us", subject[kept], visit[kept], VISITS)
    fit = analyse(
        copied[kept], X[kept, ::2], [], None, quiet, residuals=Residuals(correlation), method="reml"
    )
    assert "a correlation to ±1" in fit.solution.message


@pytest.mark.parametrize("kind", ["ar1", "cs", "us", "dispersion"])
def test_an_unbounded_likelihood_does_not_converge_at_its_start(kind):
    """The residuals have no part at all along some direction, so the average information there is zero."""
    subject, visit = np.divmod(np.arange(80), 4)
    e = np.random.default_rng(0).normal(size=(20, 4))
    y = {"ar1": e[:, [0] * 4], "cs": e - e.mean(axis=1, keepdims=True)}.get(kind, e * [0, 1, 1, 1]).ravel()
    X = np.eye(4)[visit]
    residuals = (
        Residuals(None, X) if kind == "dispersion" else Residuals(Correlation(kind, subject, visit, 4))
    )
    fit = analyse(y, X, [], None, quiet, residuals=residuals, method="reml")
    assert "a correlation to ±1" in fit.solution.message


def test_a_dispersion_with_no_constant_fixes_the_scale():
    y, X, terms, _, _ = problem(terms="s")
    residuals = Residuals(None, X[:, 1:2])
    fit = analyse(y, X, terms, None, quiet, residuals=residuals, method="ml")
    dense = Dense(y, X, terms, None, residuals, restricted=False)
    assert np.abs(dense.score(dense.pack(fit))).max() < 1e-4
    assert fit.inference.log_likelihood == pytest.approx(dense.gls(dense.pack(fit))[2])


def summary(fit):
    parts = fit.solution.beta, fit.inference.standard_errors, fit.inference.df, *fit.residuals.values
    return np.concatenate([np.ravel(each) for each in (*parts, *fit.solution.covariances)])


@pytest.mark.parametrize(
    ("case", "solver", "way"),
    [
        ("uneven ar1", "direct", {"all_devices": True}),
        ("us with all else", "iterative", {"all_devices": True}),
        ("cs", "direct", {"jit": True}),
    ],
)
def test_compiled_fits_are_the_same(case, solver, way):
    *arrays, residuals = problem(**CASES[case])
    options = {"residuals": residuals, "method": "reml", "solver": solver}
    compiled = analyse(*arrays, quiet, **options, **way)
    assert compiled.jit and compiled.inference.converged
    np.testing.assert_allclose(summary(compiled), summary(analyse(*arrays, quiet, **options)), rtol=1e-4)


def test_the_iterative_solver_agrees_on_large_crossed_terms():
    rng = np.random.default_rng(0)
    n = 3000
    subject, trial = np.divmod(np.arange(n), 20)
    item = rng.integers(0, 200, n)
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    noise = rng.normal(size=(150, 20)) @ np.linalg.cholesky(0.6 ** np.abs(trial[:20, None] - trial[:20])).T
    y = rng.normal(size=150)[subject] + rng.normal(size=200)[item] + noise.ravel() * np.exp(X[:, 1] / 5)
    arrays = y, X, [Term(subject, X[:, :1], 150), Term(item, X[:, :1], 200)], None, quiet
    options = {"residuals": Residuals(Correlation("ar1", subject, trial), X), "method": "reml"}
    exact, iterative = (analyse(*arrays, **options, solver=name) for name in ("direct", "iterative"))
    assert iterative.inference.converged and iterative.solution.solver == "iterative"
    for ours, theirs, errors in zip(iterative.residuals.values[:2], *exact.residuals, strict=False):
        assert (np.abs(ours - theirs) < 0.1 * np.linalg.norm(errors, axis=0)).all()
    np.testing.assert_allclose(
        iterative.inference.standard_errors, exact.inference.standard_errors, rtol=0.01
    )
    np.testing.assert_allclose(iterative.inference.df, exact.inference.df, rtol=0.03)


@pytest.mark.parametrize("case", ["ar1 with all else", "known", "dispersion"])
def test_the_iterative_solver_has_the_observed_information(case):
    *arrays, residuals = problem(**CASES[case])
    fit = analyse(*arrays, quiet, residuals=residuals, method="reml", solver="iterative")
    dense = Dense(*arrays, residuals)
    estimates = dense.pack(fit)
    expected = dense.satterthwaite(estimates, dense.information(estimates))
    np.testing.assert_allclose(fit.inference.df, expected, rtol=0.03)


def test_columns_far_from_zero_converge_to_the_same_fit():
    y, X, terms, weights, residuals = problem(correlation="ar1", terms="v", dispersion=True)
    near, far = (
        analyse(y + shift, X + [0, shift, 0], terms, weights, quiet, residuals=residuals, method="reml")
        for shift in (0, 2e9)
    )
    assert far.solution.converged
    np.testing.assert_allclose(
        far.inference.standard_errors[1:], near.inference.standard_errors[1:], rtol=1e-4
    )
