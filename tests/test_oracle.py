"""The engine against dense linear algebra."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose
from oracle import Case, assert_same_fit, both_ways, free_entries, make

from jaxslopes.engine.backend import chunks
from jaxslopes.engine.backend.arrays import using
from jaxslopes.engine.checks import as_rows
from jaxslopes.engine.levels import small
from jaxslopes.engine.levels.problem import prepare
from jaxslopes.engine.rows import products
from jaxslopes.engine.search import cone, units
from jaxslopes.engine.variational.moments import equations

pytestmark = pytest.mark.usefixtures("way")


@both_ways("n_terms", [2], [1], [3])
def test_vem_maximises_the_bound_and_gives_gls_and_blup(n_terms):
    case = make(n_terms)
    solution = case.fit(tol=1e-9)
    fitted = case.at(solution)
    assert solution.converged
    assert_allclose(solution.beta, fitted.beta(), atol=1e-8)
    for ours, exact in zip(solution.effects, fitted.effects(), strict=True):
        assert_allclose(ours, exact, atol=1e-7)
    assert_allclose(solution.bound, fitted.bound(), atol=1e-8)
    assert max(near.bound() for near in fitted.neighbours(1e-4)) <= fitted.bound() + 1e-10


@both_ways("n_terms", [2], [1], [3])
def test_inference(n_terms):
    case = make(n_terms)
    solution = case.fit()
    ours, fitted = case.infer(solution), case.at(solution)
    gls = fitted.beta_covariance()
    assert np.isinf(ours.df).all() and ours.log_likelihood is None
    assert_allclose(ours.covariance, gls, atol=1e-8)
    assert_allclose(
        ours.p_values, 2 * scipy.stats.norm.sf(abs(solution.beta) / np.diag(gls) ** 0.5), rtol=1e-6
    )

    X, w = case.X, case.weights
    bread = np.linalg.inv(X.T * w @ X)
    hat = bread @ (X.T * w)
    reported = bread * (w @ (case.y - X @ hat @ case.y) ** 2) / (len(X) - X.shape[1])
    true = hat @ fitted.V() @ hat.T
    assert_allclose(ours.ols.beta, hat @ case.y)
    assert_allclose(ours.ols.standard_errors, np.diag(reported) ** 0.5)
    for ratio, bottom in ((ours.ols.naivety, reported), (ours.ols.inefficiency, gls)):
        worst, c = scipy.linalg.eigvalsh(true, bottom)[-1], np.asarray(ratio.combination)
        assert_allclose(ratio.each, np.diag(true) / np.diag(bottom), rtol=1e-6)
        assert_allclose([ratio.worst, c @ true @ c / (c @ bottom @ c)], worst, rtol=1e-6)


@both_ways("clubbing accelerate", (False, False), (True, True), (False, True), (True, False))
def test_backfitting_holds_given_variances(clubbing, accelerate):
    case = make(2)
    case.covariances[0] = np.array([[1.0, -0.5], [-0.5, 0.25]])  # singular
    given = {"covariances": case.covariances, "sigma2": case.sigma2}
    solution = case.fit(method="backfit", clubbing=clubbing, accelerate=accelerate, tol=1e-10, **given)
    assert solution.singular.tolist() == [True, False]
    assert_allclose(solution.covariances, case.covariances, atol=1e-12)
    assert_allclose(solution.beta, case.beta(), atol=1e-7)
    assert_allclose(np.vstack(solution.effects), np.vstack(case.effects()), atol=1e-7)


@both_ways(
    "options",
    [{"clubbing": False, "accelerate": False, "start": "moments"}],
    [{"clubbing": False}],
    [{"covariances": [np.zeros((2, 2))] * 2, "sigma2": 50.0}],
)
def test_every_route_reaches_one_fixed_point(options):
    case = make(2)
    assert_same_fit(case.fit(tol=1e-10, **options), case.fit(tol=1e-10))


def dense_forms(case):
    """The matrices A of the statistics rᵀAr, for r on the scale where all weights are 1."""
    root, n = np.sqrt(case.weights), len(case.y)
    forms = []
    for term in case.terms:
        Z = case.columns(term) * root[:, None]
        entries = free_entries(term, Z.shape[1])
        blocks = np.array(
            [[(min(i, j), max(i, j)) in entries for j in range(Z.shape[1])] for i in range(Z.shape[1])]
        )
        Z = Z @ np.linalg.inv(np.linalg.cholesky(Z.T @ Z * blocks)).T
        by_level = np.eye(term.n_levels)[term.ids][None] * Z.T[:, :, None]
        norms = np.linalg.norm(by_level, axis=1, keepdims=True)
        unit = by_level / np.where(norms > 0, norms, 1)
        for i, j in entries:
            form = unit[i] @ unit[j].T
            forms.append(np.eye(n) - form if i == j else -(form + form.T) / np.sqrt(2))
    return [*forms, np.eye(n) - np.outer(root, root) / case.weights.sum()]


@both_ways("n_terms", [2], [1], [3])
def test_moment_equations(n_terms, monkeypatch):
    # Small chunks, so that passes overlap and a pair's rows straddle two chunks.
    monkeypatch.setattr(chunks, "CHUNK_ENTRIES", 1000)
    monkeypatch.setattr(products, "LEAST_ENTRIES", 1)
    case = make(n_terms)

    def both_sides(data):
        problem = prepare(data)
        relative, sigma2 = units.variances_in(problem, case.covariances, case.sigma2)
        packed = [
            cone.pack(each * sigma2, free) for each, free in zip(relative, problem.patterns, strict=True)
        ]
        expected, observed = equations(problem)
        return expected @ jax.numpy.hstack(
            [*packed, sigma2]
        ) * problem.y_scale**2, observed * problem.y_scale**2

    with using(np if case.on_numpy else jax.numpy):
        run = both_sides if case.on_numpy else jax.jit(both_sides)
        expected, observed = run(as_rows(case.y, case.X, case.terms, case.weights))
    root = np.sqrt(case.weights)
    X, y, V = case.X * root[:, None], case.y * root, case.V() * np.outer(root, root)
    residual, forms = y - X @ np.linalg.lstsq(X, y)[0], dense_forms(case)
    assert_allclose(expected, [np.sum(form * V) for form in forms], rtol=1e-9)
    assert_allclose(observed, [residual @ form @ residual for form in forms], rtol=1e-9)


@both_ways()
def test_sums_over_many_levels_are_batched_without_loss():
    rng = np.random.default_rng(0)
    left, stack = rng.normal(size=(20_001, 2, 2)), rng.normal(size=(20_001, 2, 30))
    with using(np if Case.on_numpy else jax.numpy):
        sums = small.gram(stack, left), small.gram_through(left, stack)
    assert_allclose(sums[0], np.einsum("iqa,iqb->ab", stack, left))
    assert_allclose(sums[1], np.einsum("iqa,iqb->ab", left @ stack, left @ stack))
