"""A meta-analysis's τ², I² and Q, against metafor."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.structured import fit, table

from benchmarks.structured.cases import answers
from jaxslopes import lmm


@pytest.mark.parametrize("fixed", ["1", "Latitude"])
@pytest.mark.parametrize(("method", "random"), [("REML", " + (1 | Study)"), ("EE", "")])
def test_agrees_with_metafor(method, random, fixed):
    model = lmm(f"yi ~ {fixed}{random}", table("bcg"), variances="vi")
    theirs = answers("analyses")[f"bcg {method} {fixed}"]
    assert model.to_dict()["heterogeneity"] == pytest.approx(theirs["heterogeneity"], rel=1e-5)
    assert_allclose(model.fixef()[["estimate", "std_error"]], theirs["fixef"], rtol=1e-5)
    assert f"I^2 {theirs['heterogeneity']['i2']:.2%}" in model.summary()
    assert f"Q: {theirs['heterogeneity']['q']:.2f} on {theirs['heterogeneity']['df']} df" in model.summary()
    assert_allclose(model.sigma2, table("bcg").vi.mean())


@pytest.mark.parametrize("df", ["satterthwaite", "kenward-roger"])
def test_tests_are_exact_if_no_variance_is_estimated(df):
    model = lmm("yi ~ Latitude + Year", table("bcg"), variances="vi")
    beta, covariance = model.fixef(df=df).estimate[1:], model.vcov().iloc[1:, 1:]
    tail = stats.chi2.sf(beta @ np.linalg.solve(covariance, beta), 2)
    assert_allclose(model.wald(["Latitude", "Year"], df=df)[2:], [np.inf, tail])
    assert np.isinf(model.fixef(df=df).df).all() and "z value" in model.summary()
    assert_allclose(model.aic, 6 - 2 * model.log_likelihood)


def test_a_studys_term_is_not_residual():
    model, weights = fit("bcg_known"), 1 / table("bcg").vi
    fixed = np.cov(model.fixef().estimate["Latitude"] * table("bcg").Latitude, aweights=weights)
    tau2 = model.to_dict()["heterogeneity"]["tau2"]
    total = fixed + tau2 + 1 / weights.mean()
    assert model.r_squared() == pytest.approx(
        {"marginal": fixed / total, "conditional": (fixed + tau2) / total}
    )
