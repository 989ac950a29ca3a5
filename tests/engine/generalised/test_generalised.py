"""Generalised fits against dense likelihoods, a plain GLM, and recorded answers on real data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from support.glmm_oracle import KINDS, Likelihood, assert_maximises, derivatives, fit, table

from benchmarks import glmm_reference
from benchmarks.glmm_reference import ANSWERS
from jaxslopes import glmm

CROSSED = "(1 + x | a) + (1 | b)"


@pytest.mark.parametrize(("family", "link"), KINDS)
def test_laplace_maximises_the_dense_approximation(family, link):
    rows = table(family, link)
    likelihood = Likelihood(model := fit(CROSSED, rows, family, link, method="laplace"), rows)
    assert_maximises(model, likelihood, likelihood.laplace)


@pytest.mark.parametrize("method", ["ep", "laplace", "quadrature"])
@pytest.mark.parametrize(("family", "link"), [KINDS[i] for i in (0, 2, 3, 4, 5)])
def test_with_no_variance_it_is_a_plain_glm(family, link, method):
    """Every level has the same rows, so none differs from another."""
    base = table(family, link, rows=60)
    rows = base.iloc[np.tile(np.arange(60), 5)].assign(a=np.arange(300) // 60).reset_index()
    model = fit("(1 | a)", rows, family, link, method=method)
    assert model.converged and model.singular and model.varcorr().estimate[0] < 1e-8
    likelihood = Likelihood.__new__(Likelihood)
    likelihood.fit, likelihood.rows = model.to_dict(), rows
    X = likelihood.columns(likelihood.fit["fixed"])
    own = {"ordinal": [-1, 0, 1], "negative_binomial": [0]}.get(family, [])

    def loss(v):
        return -likelihood.log_density(X @ v[: X.shape[1]] + rows.o.to_numpy(), v[X.shape[1] :]).sum()

    best = optimize.minimize(loss, np.r_[np.zeros(X.shape[1]), own], jac="3-point")
    errors = np.sqrt(np.diag(np.linalg.inv(derivatives(loss, best.x)[1])))
    assert_allclose(model.log_likelihood, -best.fun, atol=1e-5)
    assert_allclose(model.fixef().estimate, best.x[: X.shape[1]], atol=2e-4)
    assert_allclose(model.fixef().std_error, errors[: X.shape[1]], rtol=3e-3)


RECORDED = [
    (name, method, "auto")
    for name, case in ANSWERS.items()
    for method in ("laplace", "quadrature" if "exact" in case else "ep")
] + [(name, method, "iterative") for name in ("verbagg", "murders") for method in ("laplace", "ep")]


@pytest.mark.parametrize(("name", "method", "solver"), RECORDED)
def test_recorded_answers(name, method, solver):
    case = ANSWERS[name]
    options = {"family": case["family"], "link": case["link"], "method": method, "solver": solver}
    ours = glmm(case["formula"], glmm_reference.table(name), **options).to_dict()
    theirs, exact = case[method.replace("quadrature", "exact")], method != "ep" and ours["solver"] == "direct"
    assert ours["converged"] and ours["n_obs"] == theirs.get("n_obs", ours["n_obs"])
    gap = abs(ours["log_likelihood"] - theirs["log_likelihood"])
    assert gap < (0.01 if exact else 0.5) + 4 * ours["log_likelihood_se"]
    for column, error in theirs["standard_errors"].items():
        assert abs(ours["fixed"][column] - theirs["fixed"][column]) < (0.02 if exact else 0.1) * error
        assert_allclose(ours["standard_errors"][column], error, rtol=0.01 if exact else 0.03)
    for term in theirs["random"]:
        [own] = [each["covariance"] for each in ours["random"] if each["group"] == term["group"]]
        scale = np.sqrt(np.diag(term["covariance"]) + 0.01)
        assert np.abs(np.subtract(own, term["covariance"]) / np.outer(scale, scale)).max() < 0.04
    for key in {"shape", "thresholds"} & set(theirs):
        assert_allclose(ours[key], theirs[key], atol=0.01)


@pytest.mark.parametrize("method", ["ep", "laplace"])
@pytest.mark.parametrize(("family", "link"), [KINDS[i] for i in (0, 4, 6)])
def test_the_iterative_solver_agrees_on_two_large_terms(family, link, method):
    rows = table(family, link, rows=4000, levels=(250, 160))
    exact, drawn = (
        fit(CROSSED, rows, family, link, method=method, solver=s) for s in ("direct", "iterative")
    )
    assert drawn.converged and 0 < drawn.log_likelihood_se < 1
    assert abs(exact.log_likelihood - drawn.log_likelihood) < 0.3 + 4 * drawn.log_likelihood_se
    for ours, theirs in ((drawn.fixef(), exact.fixef()), (drawn.varcorr(), exact.varcorr())):
        assert (abs(ours.estimate - theirs.estimate) < 0.1 * theirs.std_error).all()
        assert_allclose(ours.std_error, theirs.std_error, rtol=0.05)
