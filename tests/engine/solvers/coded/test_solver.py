"""A fit that keeps a fixed factor as codes is the fit with its dense columns."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.clusters import use_clusters
from support.coded import as_codes as lowered_thresholds
from support.shops import as_codes, shops

from jaxslopes import lmm
from jaxslopes.engine.analysis import choose_family
from jaxslopes.engine.solvers import survey
from jaxslopes.engine.solvers.coded import covariance


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_linear_fit_is_the_dense_oracles(solver, method):
    case, _ = shops()
    coded = as_codes(case, solver=solver, method=method)
    inference = coded.inference
    assert coded.coded and inference.converged
    oracle = case.at(coded.solution)
    errors = np.sqrt(np.diagonal(oracle.beta_covariance()))
    assert_allclose(inference.beta / errors, oracle.beta() / errors, atol=1e-4)
    assert_allclose(inference.covariance, oracle.beta_covariance(), atol=1e-7)

    dense = case.analyse(solver="direct", method=method)
    slack = 1e-4 if solver == "direct" else 0.05
    for found, exact in zip(coded.solution.covariances, dense.solution.covariances, strict=True):
        assert_allclose(found, exact, atol=slack / 4)
    assert_allclose(inference.df, dense.inference.df, rtol=10 * slack)
    gap = inference.log_likelihood - dense.inference.log_likelihood
    assert abs(gap) < 1e-6 + 4 * inference.log_likelihood_se
    assert_allclose(coded.fixed_digest, dense.fixed_digest)
    ols = inference.ols
    assert_allclose(ols.beta, dense.inference.ols.beta, atol=1e-10)
    assert_allclose(ols.standard_errors, dense.inference.ols.standard_errors)
    assert_allclose(ols.naivety.each, dense.inference.ols.naivety.each, rtol=slack)


@pytest.mark.parametrize(("solver", "method"), [("direct", "laplace"), ("iterative", "ep")])
def test_a_generalised_fit_is_the_one_with_dense_columns(solver, method):
    case, _ = shops(days=51)
    case = replace(case, y=np.random.default_rng(1).poisson(np.exp(case.y / 3 + 1)), weights=None)
    options = {"method": method, "family": choose_family("poisson", None)}
    coded = as_codes(case, solver=solver, **options)
    dense = case.analyse(solver="direct", **options).inference
    slack = 1e-6 if solver == "direct" else 0.02
    assert coded.coded and coded.inference.converged
    assert_allclose((coded.inference.beta - dense.beta) / dense.standard_errors, 0, atol=slack)
    assert_allclose(coded.inference.standard_errors, dense.standard_errors, rtol=slack)
    assert abs(coded.inference.log_likelihood - dense.log_likelihood) < 10 * slack


def test_all_compiled_gives_the_same_answer():
    case, _ = shops(rows=1501)
    compiled = as_codes(case, method="reml", solver="iterative", all_devices=True)
    plain = as_codes(case, method="reml", solver="iterative")
    assert compiled.jit and compiled.coded and not plain.jit
    assert_allclose(compiled.inference.beta, plain.inference.beta, atol=1e-6)
    assert_allclose(compiled.inference.covariance, plain.inference.covariance, atol=1e-6)
    assert_allclose(compiled.inference.ols.naivety.each, plain.inference.ols.naivety.each, rtol=1e-5)


def test_a_sketch_of_the_levels_changes_only_the_degrees_of_freedom(monkeypatch):
    case, _ = shops()
    exact = as_codes(case, method="reml", solver="direct").inference
    monkeypatch.setattr(covariance, "SKETCH_ENTRIES", 0)
    monkeypatch.setattr(covariance, "SKETCH_LEVELS", 100)
    sketched = as_codes(case, method="reml", solver="direct").inference
    assert_allclose(sketched.covariance, exact.covariance, atol=1e-12)
    assert 1e-6 < np.abs(np.log(sketched.df / exact.df)).max() < 0.15


@pytest.mark.parametrize("confounded", [False, True])
def test_the_loose_solves_of_a_large_table_keep_the_standard_errors(confounded, monkeypatch):
    """Where the days nearly follow a random factor, V leaves little of their columns, and the solves must go on."""
    case, day = shops()
    if confounded:
        ids = np.where(np.arange(len(day)) % 20, day // 2, case.terms[1].ids)
        effects = 5 * np.random.default_rng(2).normal(size=70)
        case = replace(case, y=case.y + effects[ids], terms=[case.terms[0], replace(case.terms[1], ids=ids)])
    monkeypatch.setattr(covariance, "slack", lambda problem: 1.0)
    coded = as_codes(case, method="reml", solver="iterative")
    exact = case.at(coded.solution).beta_covariance()
    whitener = np.linalg.inv(np.linalg.cholesky(exact))
    ratios = np.linalg.eigvalsh(whitener @ coded.inference.covariance @ whitener.T)
    assert_allclose(ratios, 1, atol=2e-3)
    assert_allclose(coded.inference.standard_errors, np.sqrt(np.diagonal(exact)), rtol=2e-4)


@pytest.mark.parametrize("shared", [0, 1024], ids=["in blocks", "in the border"])
def test_a_factor_that_crosses_clusters(shared, monkeypatch):
    """Held at zero, its effects are far too small to count in a solve's residual, but their scores must be right."""
    rng = np.random.default_rng(0)
    meter, day = rng.integers(0, 120, 2000), rng.integers(0, 40, 2000)
    feeder = meter // 10
    effects = (
        2 * rng.normal(size=120)[meter] + rng.normal(size=12)[feeder] + rng.normal(size=(12, 40))[feeder, day]
    )
    table = {"y": effects + rng.normal(size=2000), "meter": meter, "feeder": feeder, "day": day}
    formula = "y ~ factor(day) + (1 | meter) + (1 | feeder) + (1 | feeder:day)"
    exact = lmm(formula, table, solver="direct")
    use_clusters(monkeypatch)
    monkeypatch.setattr(survey, "LARGEST", 24)
    monkeypatch.setattr(survey, "SHARED_EFFECTS", shared)
    with lowered_thresholds():
        model = lmm(formula, table, solver="iterative")
    assert model.converged
    assert_allclose(model.vcov(), exact.vcov(), rtol=0.01)
