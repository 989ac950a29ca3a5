"""A file gives the model that its table gives, with every row, or a message that names the cause."""

import csv
import io
import json
import os
import subprocess
import sys
import zipfile

import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from study import study

from jaxslopes import lmm
from jaxslopes.cli.main import main

DATA = study()
SMALL, FORMULA = DATA[["y", "t", "subj"]], "y ~ t + (1 | subj)"


@pytest.fixture
def fit(tmp_path, capsys):
    """The result, or None if the file was refused; and the messages."""

    def run(content, *flags, formula=FORMULA):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        code = main(["fit", str(tmp_path / "data"), "--formula", formula, "--json", *flags])
        out, err = capsys.readouterr()
        return json.loads(out) if code == 0 else None, err

    return run


def assert_gives(outcome, table=SMALL, formula=FORMULA):
    (result, said), expected = outcome, lmm(formula, table).to_dict()
    assert (
        said == ""
        and result["n_obs"] == expected["n_obs"]
        and list(result["fixed"]) == list(expected["fixed"])
    )
    assert_allclose(list(result["fixed"].values()), list(expected["fixed"].values()), rtol=1e-7)


def workbook(edit):
    book = openpyxl.Workbook()
    for row in [list(SMALL), *SMALL.values.tolist()]:
        book.active.append(row)
    edit(book.active)
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("rows", [[30, 170], [30, 31], [0, 239]])
@pytest.mark.parametrize(
    "pair", [['"Great', '"Awful'], ['"Great', 'about 5"'], ['"', '"'], ['"Great', "fine"]]
)
@pytest.mark.parametrize("place", [0, 3])
def test_quotes_that_are_only_text(pair, rows, place, fit):
    table = SMALL.copy()
    table.insert(place, "comment", "fine")
    table.loc[rows, "comment"] = pair
    text = table.to_csv(sep="\t", index=False, quoting=csv.QUOTE_NONE)
    result, said = fit(text)
    assert result is None and f"row {rows[0] + 1} a quote is not closed" in said
    assert_gives(fit(text, "--no-quotes"))


def test_real_quotations_may_hold_lines_and_be_long(fit):
    table = SMALL.assign(essay="short")
    table.loc[[0, 9, 239], "essay"] = [
        "word, " * 40_000,
        'one, "two"\nthree, four, five, six\n\nseven',
        "a\nb",
    ]
    assert_gives(fit(table.to_csv(index=False)))
    table.loc[5, "essay"] = "pasted\n1,2,s01,x\n3,4,s02,y"
    assert "--quotes" in fit(table.to_csv(index=False))[1]
    assert_gives(fit(table.to_csv(index=False), "--quotes"))


@pytest.mark.parametrize("quoting", [csv.QUOTE_NONNUMERIC, csv.QUOTE_NONE])
@pytest.mark.parametrize("delimiter", " \t,")
def test_row_names_as_r_writes_them(delimiter, quoting, fit):
    table = SMALL.rename(index=lambda row: str(row + 1))
    result, said = fit(table.to_csv(sep=delimiter, index_label=False, quoting=quoting))
    assert ("row names" in said) == (quoting == csv.QUOTE_NONE)
    assert_gives((result, ""))


@pytest.mark.parametrize("note", ['say "a b" now', '5" tall'])
def test_quotes_escaped_as_r_does(note, fit):
    table = SMALL.assign(note=note)
    assert_gives(
        fit(
            table.to_csv(
                sep=" ", index=False, quoting=csv.QUOTE_NONNUMERIC, doublequote=False, escapechar="\\"
            )
        )
    )


def test_merged_cells_stand_in_each_of_their_rows(fit):
    DATA.set_index(["subj", "item"]).to_excel(book := io.BytesIO())
    assert_gives(fit(book.getvalue()))


def test_a_formula_needs_its_stored_value(fit):
    book = workbook(lambda sheet: sheet.cell(7, 2, "=B6+1"))
    assert "cell B7 holds a formula with no stored value" in fit(book)[1]
    assert_gives(fit(workbook(lambda sheet: sheet.cell(7, 4, "=B6+1"))))

    def stored(value):
        with zipfile.ZipFile(io.BytesIO(book)) as source, zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
            for name in source.namelist():
                text = source.read(name).replace(b"<v></v>", b"<v />").replace(b"<v/>", b"<v />")
                copy.writestr(name, text.replace(b"<v />", b"<v>%d</v>" % value))
        return file.getvalue()

    assert_gives(fit(stored(5)))
    assert "no stored value" in fit(stored(0))[1]


@pytest.mark.parametrize("flags", [[], ["--missing", "-999"]])
def test_parquet_keeps_categories(flags, fit):
    table = DATA.astype({"dose": "category"}).assign(
        arm=pd.Categorical(DATA.arm, ["plac", "other", "drug", "ctl"])
    )
    formula = "y ~ arm + dose + C(flag) + (1 | subj)"
    assert_gives(fit(table.to_parquet(row_group_size=100), *flags, formula=formula), table, formula)


def test_a_marker_is_found_however_its_number_is_stored(fit):
    ids = SMALL.assign(subj=(SMALL.index // 12).where(SMALL.index > 2, -99) * 1.0).to_csv()
    single = SMALL.assign(t=SMALL.t.where(SMALL.index > 2, -99.9).astype("f4")).to_parquet()
    assert [fit(data, "--missing=-99", "--missing=-99.9")[0]["n_obs"] for data in (ids, single)] == [237, 237]


def test_periods_in_parquet_are_not_numbers(fit):
    table = SMALL.assign(t=pd.period_range("2020-01", periods=240, freq="M"))
    assert "row 1 holds '2020-01'" in fit(table.to_parquet())[1]


def test_dots_constants_and_booleans_mean_the_same_in_a_file(fit):
    table = DATA[["y", "x", "subj", "t", "flag", "item"]].set_axis(DATA.index * 7 % 241)
    formula = "y ~ . - subj - item - flag + C(flag) + I(sin(pi * t / 5)) + poly(log(t + 1), 2, raw = T) + (1 | subj)"
    for content in (table.to_csv(), table.to_parquet()):
        assert_gives(fit(content, formula=formula), table, formula)


@pytest.mark.parametrize(
    "text", ["subj,t\ns01,1\n,\ns02,2\n", "subj,t\r\ns01,1\r\n\r\ns02,2\r\n", "subj,t\ns01,1\n,\n"]
)
def test_predict_says_that_it_skipped_an_empty_row(text, tmp_path, capsys):
    lmm(FORMULA, DATA).save(tmp_path / "model")
    for content, warns in ((text, True), ("subj,t\r\ns01,1\r\ns02,2\r\n\r\n", False)):
        (tmp_path / "new").write_bytes(content.encode())
        assert main(["predict", str(tmp_path / "model"), str(tmp_path / "new")]) == 0
        assert ("skipped 1 empty row," in capsys.readouterr().err) == warns


def test_predict_writes_utf8_whatever_the_code_page(tmp_path):
    table = SMALL.assign(subj="東" + DATA.subj)
    lmm(FORMULA, table).save(tmp_path / "model")
    table.to_csv(tmp_path / "new", index=False)
    command = [sys.executable, "-m", "jaxslopes", "predict", tmp_path / "model", tmp_path / "new"]
    done = subprocess.run(
        command, capture_output=True, check=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )
    assert pd.read_csv(io.BytesIO(done.stdout)).subj.tolist() == table.subj.tolist()
