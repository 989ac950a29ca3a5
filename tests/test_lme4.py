"""`lmm` against lme4 and lmerTest on real data."""

from functools import cache

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxslopes
from benchmarks.reference import LME4, table
from jaxslopes import FitWarning, InputError
from jaxslopes.model import likelihood_ratio

SMALL = ["sleepstudy", "sleepstudy_diagonal", "sleepstudy_weighted", "dyestuff2", "penicillin", "pastes"]


@cache
def fit(name, method):
    return jaxslopes.lmm(LME4[name]["formula"], table(name), method=method, weights=LME4[name]["weights"])


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", SMALL)
def test_agrees_with_lme4(name, method):
    model, theirs = fit(name, method), LME4[name][method]
    ours = model.to_dict()
    assert ours["converged"] and ours["solver"] == "direct" and ours["log_likelihood_se"] == 0
    assert (ours["n_obs"], ours["singular"]) == (theirs["n_obs"], theirs["singular"])
    assert_allclose(ours["log_likelihood"], theirs["log_likelihood"], rtol=0, atol=1e-7)
    for key in ("sigma2", "fixed", "standard_errors", "satterthwaite_df"):
        assert ours[key] == pytest.approx(theirs[key], rel=1e-4)
    for a, b in zip(ours["random"], theirs["random"], strict=True):
        assert (a["group"], a["columns"]) == (b["group"], b["columns"])
        assert_allclose(a["covariance"], b["covariance"], rtol=1e-3, atol=1e-8)
    assert_allclose(model.fitted()[:5], theirs["first_fitted"], rtol=1e-6)
    assert_allclose(model.predict(table(name)), model.fitted())


def test_likelihood_ratio_test():
    small, large = (LME4[name]["ml"]["log_likelihood"] for name in ("sleepstudy_diagonal", "sleepstudy"))
    result = jaxslopes.anova(fit("sleepstudy", "ml"), fit("sleepstudy_diagonal", "ml")).iloc[1]
    assert_allclose([result.statistic, result.df], [2 * (large - small), 1], atol=1e-6)
    assert_allclose(result.p_value, scipy.stats.chi2.sf(2 * (large - small), 1), rtol=1e-5)
    assert_allclose([result.aic, result.bic], -2 * large + 6 * np.array([2, np.log(180)]))


def test_a_noisy_likelihood_ratio_keeps_its_size():
    rng = np.random.default_rng(0)
    critical = np.quantile(rng.chisquare(2, 400_000) + 3 * rng.normal(size=400_000), 0.95)
    assert_allclose(likelihood_ratio.tail(critical, 2, 3.0), 0.05, atol=0.002)


def test_fits_that_cannot_be_compared_are_refused():
    data, formula, reml = table("sleepstudy"), LME4["sleepstudy"]["formula"], fit("sleepstudy", "reml")
    assert jaxslopes.anova(reml, fit("sleepstudy_diagonal", "reml")).df.iloc[1] == 1
    others = {
        "all by": fit("sleepstudy", "ml"),
        "differ in their rows": jaxslopes.lmm(formula, data.assign(Reaction=np.log(data.Reaction))),
        "different fixed effects": jaxslopes.lmm(formula, data.assign(Days=data.Days**2)),
    }
    for message, other in others.items():
        with pytest.raises(InputError, match=message):
            jaxslopes.anova(reml, other)


def test_wald_is_hotellings_statistic_on_balanced_lines():
    data, model = table("sleepstudy"), fit("sleepstudy", "reml")
    lines = np.polyfit(np.arange(10), data.Reaction.to_numpy().reshape(18, 10).T, 1)
    both, one = model.wald(["Intercept", "Days"]), model.wald({"Days": 2})
    assert_allclose(
        both[:3], [9 * lines.mean(1) @ np.linalg.solve(np.cov(lines), lines.mean(1)), 2, 17], rtol=1e-4
    )
    assert_allclose(one.p_value, scipy.stats.ttest_1samp(lines[0], 0).pvalue, rtol=1e-3)


def test_prediction_variance_against_dense_algebra():
    data, model = table("penicillin"), fit("penicillin", "reml")
    new = data.iloc[[0, 50, 100]].assign(plate=["a", "new", "new"], sample=["B", "C", "new"])
    variances = model.varcorr().set_index("group").estimate

    def covariance(a, b):
        return sum(variances[g] * (a[g].to_numpy()[:, None] == b[g].to_numpy()) for g in ("plate", "sample"))

    inverse = np.linalg.inv(covariance(data, data) + model.sigma2 * np.eye(len(data)))
    between = covariance(new, data)
    exact = np.diag(covariance(new, new) - between @ inverse @ between.T)
    exact = exact + (1 - (between @ inverse).sum(axis=1)) ** 2 / inverse.sum()
    assert_allclose(model.predict(new, interval="confidence").std_error ** 2, exact)
    assert_allclose(model.predict(new, interval="prediction").std_error ** 2, exact + model.sigma2)


def test_simulated_responses_have_the_fitted_covariance():
    model, rows = fit("sleepstudy", "reml"), table("sleepstudy").iloc[[0, 9, 19]]
    draws, X = model.simulate(rows, draws=20_000), np.array([[1, 0], [1, 9], [1, 9]])
    same = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    expected = same * (X @ model.to_dict()["random"][0]["covariance"] @ X.T) + model.sigma2 * np.eye(3)
    assert_allclose(np.cov(draws), expected, rtol=0.05, atol=90)
    assert_allclose(draws.mean(axis=1), X @ model.fixef().estimate, rtol=0.01)
    assert_allclose(
        model.simulate(rows, draws=5000, conditional=True).mean(axis=1), model.predict(rows), rtol=0.01
    )


def test_vem_warns_on_a_nested_design():
    with pytest.warns(FitWarning, match='batch:cask is nested in batch.*method="reml"'):
        model = jaxslopes.lmm(LME4["pastes"]["formula"], table("pastes"), method="vem")
    assert model.log_likelihood is None


def test_wald_refuses_a_mixture_of_names_and_numbers():
    with pytest.raises(InputError, match="a name, or a combination"):
        fit("sleepstudy", "reml").wald(["Days", [0, 1]])
