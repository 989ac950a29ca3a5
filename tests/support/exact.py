"""An exact fit held against dense algebra, and a design that needs every part of a solver."""

from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose

from jaxslopes import Term
from support.oracle import assert_same_fit, make


def conditional_variances(case, k):
    prior, Z, q = case.priors()[k], case.design(case.terms[k]), len(case.covariances[k])
    whole = prior - prior @ Z.T @ np.linalg.solve(case.V(), Z) @ prior
    return np.einsum("iaib->iab", whole.reshape(len(whole) // q, q, -1, q))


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
