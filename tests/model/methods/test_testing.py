"""ANOVA tables, means, contrasts and profiles against the answers of lmerTest, pbkrtest, emmeans and lme4."""

import re
from functools import cache

import pytest
from numpy.testing import assert_allclose
from support.lmertest import R, agree
from support.study import quietly

from benchmarks.follow_up.cases import CASES, table
from jaxslopes import lmm

BOTH = [(name, df) for name in CASES for df in ("satterthwaite", "kenward-roger") if f"means {df}" in R[name]]


@cache
def fitted(name):
    case = CASES[name]
    options = {key: case[key] for key in ("weights", "contrasts") if key in case}
    return quietly(lmm, case["formula"], table(case["table"]), **options)


@pytest.mark.parametrize(("name", "df"), BOTH)
def test_anova_tables_and_coefficients(name, df):
    model = fitted(name)
    for kind in (2, 3):
        ours, theirs = model.anova(type=kind, df=df).to_numpy(), R[name][f"type {kind} {df}"]
        first = int(name == "nested terms")  # lmerTest does not see that V:N contains V
        agree(ours[first:], theirs[first:])
    agree(model.fixef(df=df)[["std_error", "df"]], R[name][f"fixef {df}"])


@pytest.mark.parametrize(("name", "df"), BOTH)
def test_means_and_contrasts(name, df):
    model, case = fitted(name), CASES[name]
    options = {key: case[key] for key in ("by", "at", "slope") if key in case} | {"df": df}
    means = model.means(case["factor"], **options)
    agree(means.iloc[:, -5:], R[name][f"means {df}"])
    for kind, more in {
        "tukey": {},
        "holm": {"adjust": "holm"},
        "control": {"control": means.iloc[0, 0]},
    }.items():
        found = model.contrasts(case["factor"], **options, **more)
        # emmeans rounds the degrees of freedom of Tukey's p-values. A lone test needs no adjustment of any kind.
        recorded = "holm" if kind == "tukey" and found.p_value.count() == 1 else kind
        agree(
            found[["estimate", "std_error", "df", "p_value", "lower", "upper"]], R[name][f"{recorded} {df}"]
        )
        assert kind != "tukey" or list(found.contrast) == R[name]["pairs"]


@pytest.mark.parametrize("name", [name for name in CASES if "profile" in R[name]])
def test_profiles_and_tests_of_random_terms(name):
    def letters(text):
        return sorted(re.sub(r"\[T\.|[\W_]", "", text))

    ours = fitted(name).confint()
    assert len(ours) == len(R[name]["profile"])
    for label, limits in R[name]["profile"].items():
        [own] = ours[[letters(each) == letters(label) for each in ours.index]].to_numpy()
        if "weights" in CASES[name] and not re.match("sd|cor|sigma", label):
            continue  # with weights, lme4 1.1-31 gives fixed effects a fraction of one standard error
        assert_allclose(own, limits, atol=2e-3 * (limits[1] - limits[0]), err_msg=label)
    agree(fitted(name).ranova()[["statistic", "df"]], R[name]["ranova"])
