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
