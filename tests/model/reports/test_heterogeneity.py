"""A meta-analysis's τ², I² and Q, against metafor."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.structured import fit, table

from benchmarks.structured.cases import answers
from jaxslopes import FitWarning, InputError, lmm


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


def test_tests_have_the_rows_less_the_columns_if_tau_is_zero():
    rows = {
        "id": range(7),
        "arm": list("aabbccc"),
        "y": [0.1, 0.2, 0.5, 0.4, 0.3, 0.2, 0.35],
        "v": np.arange(3, 10) / 100,
    }
    model = lmm("y ~ arm + (1 | id)", rows, variances="v")
    assert model.singular
    for found in (
        model.fixef().df,
        model.anova().denominator_df,
        model.means("arm").df,
        model.contrasts("arm").df,
    ):
        assert_allclose(found, 4)
    known = model.predict({"arm": ["a"], "id": 0}, interval="confidence")
    assert_allclose(known.upper - known.prediction, stats.t.ppf(0.975, 4) * known.std_error)
    assert "keep the term" in model.summary() and "try:" not in model.summary()
    assert "R-squared" not in model.summary()


def test_infinite_df_give_z_tests():
    model = fit("bcg_known")
    found = model.fixef(df=np.inf)
    assert_allclose(found.p_value, 2 * stats.norm.sf(abs(found.estimate / model.fixef().std_error)))
    assert_allclose(model.anova(df=np.inf).p_value, found.p_value["Latitude"])
    assert np.isinf(model.means(df=np.inf).df).all()


def test_a_correlation_of_known_errors_warns_at_its_limit():
    rows = {"lab": np.arange(12) // 2, "y": np.repeat([0.1, -0.4, 0.6, 0.2, -0.2, 0.9], 2), "v": 0.1}
    rows["y"] += np.tile([0, 1e-5], 6)
    with pytest.warns(FitWarning, match="is estimated, and ran to its limit of 1.00"):
        model = lmm("y ~ 1", rows, variances="v", correlation="cs(1 | lab)")
    assert "put (1 | lab) in the formula" in model.summary()


def test_other_ways_to_give_the_variances_are_answered():
    studies = table("bcg").assign(sei=lambda rows: rows.vi**0.5, w=lambda rows: 1 / rows.vi)
    for options, message in [
        ({"variances": "sei^2"}, "add a column of the squares"),
        ({"weights": "1/vi"}, "add a column of those values"),
        ({"weights": "w"}, "variances=, in place of weights"),
    ]:
        with pytest.raises(InputError, match=message):
            lmm("yi ~ 1 + (1 | Study)", studies, **options)
