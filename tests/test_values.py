"""Columns that must not pass for numbers or labels, and labels that look mistyped."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from study import study

from jaxslopes import FitWarning, InputError, lmm
from jaxslopes.design.build import build

DATA = study()
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(31 * DATA.t, "D")
NEITHER = {
    "dates": DAYS.dt.date,
    "times": [datetime.time(int(t), 30) for t in DATA.t],
    "periods": DAYS.dt.to_period("M"),
    "quarters": DAYS.dt.to_period("Q"),
    "durations": pd.to_timedelta(DATA.t, "h"),
    "duration objects": pd.Series([datetime.timedelta(days=t) for t in DATA.t], dtype=object),
    "lists": [[t, 1, 2] for t in DATA.t],
    "dicts": [{"a": t} for t in DATA.t],
    "weeks": DAYS.dt.to_period("W"),
    "pairs": [[t % 3, 1] for t in DATA.t],
    "days as pandas writes them": [f"{t:.0f} days" for t in DATA.t],
    "spelt dates": DAYS.dt.strftime("%d %b %Y"),
    "German dates": DAYS.dt.strftime("%d.%m.%Y"),
}


def design(values, formula="y ~ v + (1 | subj)"):
    return build(formula, {"y": DATA.y, "subj": DATA.subj, "v": values}, None)


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("kind", NEITHER)
def test_times_and_lists_are_refused_unless_they_are_wrapped(kind, as_text):
    values = pd.Series(NEITHER[kind]).map(str) if as_text else pd.Series(NEITHER[kind])
    with pytest.raises(InputError, match=r"row 1 holds .* C\(\)") as caught:
        design(values)
    assert str(values[0]) in str(caught.value)
    assert design(values, "y ~ C(v) + (1 | subj)").X.shape[1] == values.map(str).nunique()


@pytest.mark.parametrize("share", [50, 5, 2])
@pytest.mark.parametrize("code", [".a", "._", "#DIV/0!", "Err:502", "NULL", "missing", "?"])
def test_a_missing_code_among_numbers_is_refused(code, share):
    with pytest.raises(InputError, match="row 1 holds '.*', which looks like a code for a missing value"):
        design([str(dose) if row % share else code for row, dose in enumerate(DATA.dose)])


@pytest.mark.parametrize(
    "labels",
    [
        ["None", "Mild", "Severe"],
        ["1:10", "1:20", "1:40"],
        ["2009-10", "2010-11", "2011-12"],
        ["[0, 5]", "[5, 9]", "9+"],
    ],
)
def test_ordinary_labels_are_categories(labels):
    assert design(np.array(labels)[DATA.dose]).X.shape[1] == 3


@pytest.mark.parametrize(
    "other", ["Low dose", "low\u00a0dose", "low  dose", "low dose ", "low dose.", "ｌｏｗ dose"]
)
@pytest.mark.parametrize("formula", ["y ~ v + (1 | subj)", "y ~ (1 | v)"])
def test_a_label_typed_two_ways_stays_distinct_with_a_warning(formula, other):
    with pytest.warns(FitWarning, match="v has both .*'low dose'.* kept apart"):
        found = design(np.array(["low dose", other, "high"])[DATA.dose], formula)
    assert 3 in (found.X.shape[1], found.terms[0].n_levels)


@pytest.mark.parametrize("form", ["1 {:03.0f}", "{:.0f} kg"])
def test_many_numbers_with_a_space_or_a_unit_are_refused(form):
    with pytest.raises(InputError, match="must be numeric, but row 1 holds"):
        design(DATA.w.map(form.format))


def test_series_that_would_align_otherwise_warn():
    with pytest.warns(FitWarning, match="paired by position"):
        design(DATA.x.sort_values())


def test_case_sensitive_codes_get_no_warning():
    codes = ["aB3x", "Ab3X", "q9Zt", "kLm2", "x0Yy", "PPq1"]
    assert design(np.resize(codes, 240), "y ~ (1 | v)").terms[0].n_levels == 6


@pytest.mark.parametrize("odd", ["NA", "nan", "", "None", "-999", "1.23457E+15"])
def test_an_id_that_looks_missing_or_rounded_warns(odd):
    with pytest.warns(FitWarning, match="kept as an id.*--missing|has rounded"):
        assert design(DATA.item.replace("i03", odd), "y ~ (1 | v)").terms[0].n_levels == 12


@pytest.mark.parametrize(
    ("known", "new"), [("007", "7"), ("100000", "1e+05"), ("s03", "S03"), ("é", "e\u0301")]
)
def test_a_known_id_spelt_differently_warns_in_predict(known, new):
    model = lmm("y ~ (1 | subj)", DATA.assign(subj=DATA.subj.replace("s03", known)))
    with pytest.warns(FitWarning, match="taken for a new id"):
        assert model.predict({"subj": ["s01", new]})[1] == model.fixef().estimate.item()
    assert len(model.predict({"subj": ["s01", "s77"]})) == 2


@pytest.mark.parametrize("dtype", [">f8", ">i4", ">f4", "float16", "longdouble"])
def test_numbers_of_any_layout(dtype):
    found = design(DATA.t.to_numpy().astype(dtype), "y ~ v + (1 | v)")
    assert_allclose(found.X[:, 1], DATA.t)
    assert_allclose(found.terms[0].ids, DATA.t)


def test_ids_past_64_bits_as_polars_reads_them():
    table = DATA[["y", "t"]].assign(subj=[str(7 * 10**19 + k // 12) for k in range(240)])
    model = lmm("y ~ t + (1 | subj)", pl.read_csv(io.StringIO(table.to_csv(index=False))))
    assert_allclose(model.log_likelihood, -563.957154, atol=1e-5)


def test_an_arrow_dictionary_that_encodes_its_null():
    values = pa.array([None, *DATA.b[1:]]).dictionary_encode(null_encoding="encode")
    with pytest.warns(FitWarning, match="dropped 1 of 240"):
        assert_allclose(design(values).X, design(DATA.b).X[1:])


def test_an_arrow_table_from_pandas_keeps_the_order_of_categories():
    table = pa.Table.from_pandas(DATA.assign(b=pd.Categorical(DATA.b, ["b3", "b1", "b2"])))
    assert build("y ~ b + (1 | subj)", table, None).blueprint.fixed.names == [
        "Intercept",
        "b[T.b1]",
        "b[T.b2]",
    ]
