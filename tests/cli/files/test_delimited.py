"""Encodings, delimiters, headers and empty rows."""

import csv
import itertools

import pandas as pd
import pytest
from support.files import CLEAN, WANTED, as_text, layout, read
from support.study_files import DATA, FORMULA, SMALL, assert_gives

from jaxslopes import lmm
from jaxslopes.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:the file is not UTF-8")


def test_every_combination_gives_the_clean_table(tmp_path):
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]
    styles = [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (",", ",")]
    for encoding, style, ending, *flags in itertools.product(
        encodings, styles, ["\n", "\r\n"], *[[False, True]] * 3
    ):
        data = as_text(layout(*flags), *style, ending).encode(encoding)
        pd.testing.assert_frame_equal(read(tmp_path / "file", data, WANTED[:3]), CLEAN)


def test_accents_survive_a_stray_byte_and_decomposition(tmp_path):
    data = "y,id\n1,é\n2,e\u0301\n3,".encode() + "é".encode("cp1252")
    assert read(tmp_path / "file", data).id.tolist() == ["é"] * 3


@pytest.mark.parametrize("quoting", [csv.QUOTE_NONNUMERIC, csv.QUOTE_NONE])
@pytest.mark.parametrize("delimiter", " \t,")
def test_row_names_as_r_writes_them(delimiter, quoting, fit):
    table = SMALL.rename(index=lambda row: str(row + 1))
    result, said = fit(table.to_csv(sep=delimiter, index_label=False, quoting=quoting))
    assert ("row names" in said) == (quoting == csv.QUOTE_NONE)
    assert_gives((result, ""))


@pytest.mark.parametrize(
    "text", ["subj,t\ns01,1\n,\ns02,2\n", "subj,t\r\ns01,1\r\n\r\ns02,2\r\n", "subj,t\ns01,1\n,\n"]
)
def test_predict_says_that_it_skipped_an_empty_row(text, tmp_path, capsys):
    lmm(FORMULA, DATA).save(tmp_path / "model")
    for content, warns in ((text, True), ("subj,t\r\ns01,1\r\ns02,2\r\n\r\n", False)):
        (tmp_path / "new").write_bytes(content.encode())
        assert main(["predict", str(tmp_path / "model"), str(tmp_path / "new")]) == 0
        assert ("skipped 1 empty row," in capsys.readouterr().err) == warns
