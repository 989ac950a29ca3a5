"""Formulas mean what they mean in R, or say that they do not. Any warning that a test does not expect fails it."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from study import quietly, study

from benchmarks.formulas import compare, grammar
from jaxslopes import FitWarning, InputError, lmm, load
from jaxslopes.design.build import build

DATA = study()


def columns(text, data=DATA):
    design = build(f"y ~ {text} + (1 | subj)", data, None)
    return pd.DataFrame(design.X, columns=design.blueprint.fixed.names)


def test_recorded_answers_of_r():
    """`python -m benchmarks.formulas --count 500 --record tests/data/formulas.jsonl` wrote them, with R 4.2.2."""
    lines, table = (Path(__file__).parent / "data/formulas.jsonl").read_text().splitlines(), grammar.table()
    verdicts = {
        formula: compare.verdict(formula, table, answer) for formula, answer in map(json.loads, lines)
    }
    assert [
        formula for formula, each in verdicts.items() if each in (compare.SILENT, "refused by us alone")
    ] == []
    assert Counter(verdicts.values())[compare.SAME] > 300


def test_the_comparison_with_r_can_fail():
    table = grammar.table()
    answer = compare.ours("y ~ I(2 * t %% 5) + (1 | g)", table)[0]
    assert compare.verdict("y ~ I((2 * t) %% 5) + (1 | g)", table, answer) == compare.SILENT


@pytest.mark.parametrize(
    ("formula", "log_likelihood"),
    [
        ("y ~ x %in% a + (1 | subj)", -578.7308),
        ("y ~ ns(t, 3) + (1 | subj)", -560.169676),
        ("y ~ poly(x, 2, raw=T) + (1 | subj)", -582.936382),
        ("y ~ I(x - mean(x)) + (1 | subj)", -580.471621),
        ("y ~ sin(2*pi*t/12) + (1 | subj)", -577.376044),
        ("y ~ . - subj - a + (1 | subj)", -545.981541),
        ("y ~ x + (1 | subj) + (0 + dummy(a, 'a2') | subj)", -580.056741),
    ],
)
def test_lme4s_likelihood(formula, log_likelihood):
    assert_allclose(
        lmm(formula, DATA[["y", "x", "t", "a", "subj"]]).log_likelihood, log_likelihood, atol=1e-3
    )


def test_a_term_for_each_row_can_model_unequal_variances():
    table = DATA.assign(obs=range(240), second=DATA.flag * 1.0)
    model = lmm("y ~ a + (1 | subj) + (0 + second | obs)", table, allow_saturated=True)
    assert_allclose(model.log_likelihood, -590.8694, atol=1e-3)
    for term in ("(1 | obs)", "(0 + a || obs)"):
        with pytest.raises(InputError, match="one row in every level"):
            lmm(f"y ~ a + (1 | subj) + {term}", table, allow_saturated=True)


def test_a_power_counts_only_its_distinct_terms():
    assert columns("(x + t + w + dose + log(w) + sqrt(t))^5").shape[1] == 63


def test_a_dot_checks_the_names_that_it_removes():
    with pytest.raises(InputError, match="did you mean 'subj'"):
        columns(". - subjj")


def test_a_column_hides_a_constant_only_if_the_fit_had_it():
    assert_allclose(
        columns("0 + I(pi * t) + log(T)", DATA.assign(pi=2, T=DATA.w)), np.c_[2 * DATA.t, np.log(DATA.w)]
    )
    model = lmm("y ~ I(pi * t) + (1 | subj)", DATA)
    assert_allclose(model.predict(DATA.assign(pi=2)), model.fitted())
    with pytest.raises(InputError, match="no column 'pi'"):
        lmm("y ~ I(pi * t) + (1 | subj)", DATA.assign(pi=2)).predict(DATA)
    with pytest.raises(InputError, match="did you mean 't'"):
        columns("I(x * T)")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("C(a, contr.nothing)", "no contrast 'contr.nothing'"),
        ("rank(x)", "cannot call 'rank'"),
        ("d$x", "name the column alone"),
        ("I(x %o% t)", "cannot have %o%"),
        ("ifelse(x > 1, x, NA)", "is nan in row"),
        ("I(log(x - 3) > 0)", "is nan in row"),
        ("cut(t, c(0, 5, 11))", "is missing in row 1"),
        ("I(x * c(1, 2))", "several constants"),
        ("C(b, contr.sum(4))", "has 3 levels"),
        ("x - offset(t)", "can only be added"),
        ("as.numeric(a)", r"as.numeric\(factor"),
    ],
)
def test_what_we_lack_is_named(text, message):
    with pytest.raises(InputError, match=message):
        columns(text)


@pytest.mark.parametrize(
    "text", ["0 + flag", "x:flag", "0 + I(x > 5)", "(0 + flag | item)", "(flag || item)"]
)
def test_a_boolean_warns_where_r_would_give_it_two_columns(text):
    with pytest.warns(FitWarning, match=r"is boolean.*write C\(.*as.numeric\("):
        columns(text)


@pytest.mark.parametrize(
    "text", ["flag * x", "0 + flag + b", "0 + C(flag)", "x:as.numeric(flag)", "(flag | item)"]
)
def test_and_nowhere_else(text):
    assert np.linalg.matrix_rank(found := columns(text)) == found.shape[1]


@pytest.mark.parametrize("text", ["relevel(factor(dose + 1), ref = 2)", "C(dose + 1, Treatment(2))"])
def test_a_baseline_that_has_one_reading_is_silent(text):
    assert_allclose(columns(text).iloc[:, 1:], DATA.dose.to_numpy()[:, None] == [[0, 2]])


@pytest.mark.parametrize("text", ["relevel(factor(dose), ref = 2)", "C(dose + 1, contr.treatment(3))"])
def test_a_number_is_a_label_with_a_warning(text):
    with pytest.warns(FitWarning, match='labelled .* write "[23]" in quotes'):
        assert_allclose(columns(text).iloc[:, 1:], DATA.dose.to_numpy()[:, None] == [[0, 1]])


def test_rs_coding_without_a_margin_is_kept_with_a_warning():
    with pytest.warns(FitWarning, match="lacks x, so the fit depends on which level is the baseline"):
        assert list(columns("x:t + x:a")) == ["Intercept", "x:t", "x:a[T.a2]"]


@pytest.mark.parametrize("side", ["lower", "upper"])
@pytest.mark.parametrize("spline", ["bs(x, df = 6)", "ns(x, 4)"])
def test_a_spline_is_continuous_where_a_knot_ties_with_its_boundary(spline, side):
    model = quietly(lmm, f"y ~ {spline} + (1 | subj)", DATA.assign(x=DATA.x.clip(**{side: 5})))
    assert np.ptp(model.predict({"x": [5 - 1e-6, 5, 5 + 1e-6]}, exclude="all")) < 1e-3


def test_all_that_is_learnt_is_saved(tmp_path):
    terms = "I(x > median(x)) + cut(w, 3) + ns(t, 2) + as.numeric(factor(arm)) + interaction(a, flag2)"
    table = DATA.assign(flag2=DATA.dose > 0)
    model = lmm(f"y ~ {terms} + factor(dose %/% 2, labels = c('no', 'yes')) + (dummy(b) | subj)", table)
    model.save(tmp_path / "model")
    assert_allclose(load(tmp_path / "model").predict(table[100:101]), model.fitted()[100])
    with pytest.warns(FitWarning, match="cut.* is not finite in row 1"):
        assert np.isnan(model.predict(table[:1].assign(w=99))).all()


def test_learning_after_rows_are_dropped_is_said():
    table = DATA.assign(y=DATA.y.where(DATA.t > 0))
    with pytest.warns(FitWarning, match=r"scale\(\) learns from the rows that are left"):
        assert abs(columns("scale(t)", table)["scale(t)"].mean()) < 1e-12


@pytest.mark.parametrize(
    "text", ["I(as.character(flag) == 'TRUE')", "I(factor(flag) == 'TRUE')", "dummy(flag, 'TRUE')"]
)
def test_a_booleans_label_is_rs(text):
    assert_allclose(columns(text).iloc[:, 1], DATA.flag)


def test_dates_as_numbers():
    days = pd.Timestamp("1970-01-03") + pd.to_timedelta(DATA.t, "D")
    for values in (days, days.dt.date, days.astype(str)):
        assert_allclose(columns("0 + as.numeric(day)", DATA.assign(day=values)).squeeze(), DATA.t + 2)
    assert_allclose(
        columns("0 + as.numeric(day)", DATA.assign(day=pd.to_datetime(DATA.t, unit="s"))).squeeze(), DATA.t
    )
