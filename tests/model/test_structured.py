"""Structured terms and residuals against lme4, glmmTMB, nlme, mmrm, metafor and emmeans, on real data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.structured import blues, fit, table

from benchmarks.structured.cases import CASES, answers
from jaxslopes import lmm

R = answers("analyses")
NUMBERS = ["estimate", "std_error", "df"]
# mmrm's name for each pair of our correlation and dispersion.
MMRM = {"us": ("us",), "cs": ("cs",), "csh": ("cs", "~ visit"), "ar1h": ("ar1", "~ visit")}


def assert_covariance(ours, theirs):
    scales = np.sqrt(np.diag(theirs))
    assert np.abs(np.subtract(ours, theirs) / np.outer(scales, scales)).max() < 2e-3


@pytest.mark.parametrize("name", CASES)
def test_the_fit_agrees_with_r(name):
    ours, theirs = fit(name).to_dict(), answers("fits")[name]
    assert ours["converged"] and not ours["singular"] and ours["n_obs"] == theirs["n_obs"]
    assert_allclose(ours["log_likelihood"], theirs["log_likelihood"], rtol=0, atol=1e-4)
    assert_allclose(ours["aic"] / 2 + ours["log_likelihood"], theirs["n_parameters"])
    for key in {"fixed", "standard_errors", "satterthwaite_df", "sigma2"} & set(theirs):
        assert ours[key] == pytest.approx(theirs[key], rel=5e-3, abs=1e-5)
    assert len(ours["random"]) == len(theirs["random"])
    for own, term in zip(ours["random"], theirs["random"], strict=True):
        assert (own["group"], own["columns"]) == (term["group"], term["columns"])
        assert_covariance(own["covariance"], term["covariance"])
    if "dispersion" in theirs:
        assert ours["dispersion"]["fixed"] == pytest.approx(theirs["dispersion"]["fixed"], abs=1e-3)
    for key, value in theirs.get("correlation", {}).items():
        assert_allclose(ours["correlation"][key], value, rtol=1e-3)


@pytest.mark.parametrize("name", [name for name in CASES if "kenward_roger" in answers("fits")[name]])
def test_kenward_roger_agrees_with_mmrm(name):
    ours, theirs = fit(name).fixef(df="kenward-roger"), answers("fits")[name]["kenward_roger"]
    assert ours.std_error.to_dict() == pytest.approx(theirs["standard_errors"], rel=1e-3)
    assert ours.df.to_dict() == pytest.approx(theirs["df"], rel=1e-3)


@pytest.mark.parametrize("df", ["satterthwaite", "kenward-roger"])
@pytest.mark.parametrize("structure", MMRM)
def test_a_trial_is_analysed_as_by_mmrm_and_emmeans(structure, df):
    model, theirs = blues(*MMRM[structure]), R[f"blues {structure} {df}"]
    assert_allclose(model.means("treated", by="visit", df=df)[NUMBERS], theirs["means"], rtol=1e-3)
    assert_allclose(model.contrasts("treated", by="visit", df=df)[NUMBERS], theirs["pairs"], rtol=1e-3)
    assert_allclose(model.wald(model.fixef().index[-3:].tolist(), df=df), theirs["interaction"], rtol=1e-3)
    assert_allclose(model.anova(df=df).loc["treated:visit"], theirs["interaction"], rtol=1e-3)


@pytest.mark.parametrize("structure", ["us", "cs", "csh"])
def test_the_covariance_by_visit_is_mmrms(structure):
    ours, theirs = blues(*MMRM[structure]).to_dict(), R[f"blues {structure} satterthwaite"]
    assert_covariance(ours["correlation"]["covariance"], theirs["covariance"])


def test_a_structured_term_is_analysed_as_by_lmertest_and_emmeans():
    model = lmm(CASES["machines_cs"][0], table("machines").drop(index=[0, 1, 19, 39]))
    assert_allclose(model.anova(), R["machines"]["anova"], rtol=5e-3)
    assert_allclose(model.means("Machine")[NUMBERS], R["machines"]["means"], rtol=1e-3)
    assert_allclose(model.contrasts("Machine")[NUMBERS], R["machines"]["pairs"], rtol=1e-3)


def test_a_factor_only_in_the_dispersion_stays_out_of_the_grid():
    model = lmm("weight ~ Treatment + Lsize + (1 | Litter)", table("pups"), dispersion="~ sex")
    means, theirs = model.means("Treatment"), R["pups"]
    assert_allclose(means[["estimate", "std_error"]], theirs["means"], rtol=1e-4)
    assert "sex" not in str(means)
    assert_allclose(
        model.to_dict()["dispersion"]["standard_errors"]["sex[T.Male]"], theirs["log_ratio_error"], rtol=0.01
    )
    rows = [line.split() for line in model.summary().splitlines()]
    for sex, deviation in zip(["Female", "Male"], theirs["deviations"], strict=True):
        assert [sex, f"{deviation:.4f}"] in rows
    assert [f"{each:.3f}" for each in theirs["residual_quartiles"]] in rows


def test_rho_and_normalised_residuals_are_nlmes():
    model, theirs = blues("ar1"), R["blues ar1"]
    rho = model.varcorr().set_index("other").loc["rho"]
    assert_allclose([rho.estimate, rho.std_error], [theirs["rho"], theirs["rho_error"]], rtol=2e-3)
    rows = [line.split() for line in model.summary().splitlines()]
    assert [f"{each:.3f}" for each in theirs["residual_quartiles"]] in rows
