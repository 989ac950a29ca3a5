"""Files as people save them."""

import bz2
import csv
import gzip
import io
import itertools
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet
import pytest

from jaxslopes import InputError
from jaxslopes.cli.files.reading import read_table
from jaxslopes.cli.files.request import Request
from jaxslopes.design import tables
from jaxslopes.design.build import build

pytestmark = pytest.mark.filterwarnings("ignore:the file is not UTF-8")

HEADER = ["y", "größe", "unused", "f", "id"]
ROWS = [
    [1.5, 1234.25, "a, b; c", "café", "007"],
    [-0.125, 2.0, 'say "x"', "two\nlines", "7"],
    [None, 1e-07, "", "None", "1234567890123456789"],
    [4.0, 3.125, "x", "x;y,z", "1234567890123456788"],
]
WANTED = ["y", "größe", "f", "id"]
CLEAN = pd.DataFrame(ROWS, columns=HEADER)[WANTED]


def read(path, data, variables=("y",), ids=("id",), **options):
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return tables.select(read_table(str(path), Request(variables, ids, **options)), [*variables, *ids])


def layout(padded, titled, gaps):
    header = [f" {name.title()} " for name in HEADER] if padded else HEADER
    rows = [header, *ROWS]
    if gaps:
        rows = [each for row in rows for each in ([], row, [""] * 5)]
    return [["Results, by id; y is the score"], [], ["y"], *rows] if titled else rows


def as_text(rows, delimiter=",", mark=".", ending="\n"):
    text = io.StringIO()
    cells = [
        [repr(cell).replace(".", mark) if isinstance(cell, float) else cell for cell in row] for row in rows
    ]
    csv.writer(text, delimiter=delimiter, lineterminator=ending).writerows(cells)
    return text.getvalue()


def test_every_combination_gives_the_clean_table(tmp_path):
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]
    styles = [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (",", ",")]
    for encoding, style, ending, *flags in itertools.product(
        encodings, styles, ["\n", "\r\n"], *[[False, True]] * 3
    ):
        data = as_text(layout(*flags), *style, ending).encode(encoding)
        pd.testing.assert_frame_equal(read(tmp_path / "file", data, WANTED[:3]), CLEAN)


def test_other_containers_give_the_clean_table(tmp_path):
    text, zipped, book = (
        as_text(layout(True, True, True), ";", ",").encode("utf-16"),
        io.BytesIO(),
        io.BytesIO(),
    )
    with zipfile.ZipFile(zipped, "w") as archive:
        archive.writestr("data.csv", text)
    workbook = openpyxl.Workbook()
    workbook.active.append(["Notes"])
    sheet = workbook.create_sheet("data")
    for row in layout(True, True, True):
        sheet.append(row)
    workbook.save(book)
    parquet = pd.DataFrame(ROWS, columns=layout(True, False, False)[0]).to_parquet()
    for data in (
        gzip.compress(text),
        bz2.compress(text),
        lzma.compress(text),
        zipped.getvalue(),
        book.getvalue(),
        parquet,
    ):
        found = read(tmp_path / "file", data, WANTED[:3])
        pd.testing.assert_frame_equal(found.astype({"id": CLEAN.id.dtype}), CLEAN)

    workbook.copy_worksheet(sheet)
    workbook.save(book := io.BytesIO())
    with pytest.raises(InputError, match="choose one with --sheet"):
        read(tmp_path / "file", book.getvalue())
    assert len(read(tmp_path / "file", book.getvalue(), sheet="data")) == 4


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("y;id\n1.234,5;a\n2.000;b", [1234.5, 2000]),
        ('y,id\n"1,234.5",a\n2.000,b', [1234.5, 2]),
        ("y;id\n1 234,5;a\n\u22122,125;b", [1234.5, -2.125]),
        ('y, id\n 1.5 , "a,b"\nNA, c', [1.5, np.nan]),
        ("sep=;\ny;id\n1;a;\n2;b;\n", [1, 2]),
        ("y   id\n 1.5  a\n 2    b\n", [1.5, 2]),
        ("y,id\rTRUE,a\rfalse,b\r", [1, 0]),
    ],
)
def test_numbers_as_people_write_them(text, values, tmp_path):
    np.testing.assert_array_equal(read(tmp_path / "file", text).y, values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y;id\n1.234;a\n2;b", "1.234 could have .* --decimal"),
        ('y,id\n"1,234",a\n2,b', "1,234 could have .* --decimal"),
        ("y,id\n1,a\n1,5,b\n", "row 2 has 3 cells where 2 are expected"),
        ("y,id\n1,5,a\n2,5,b\n", "3 cells where 2 are expected"),
        ('y,id\n1,"a\n2,b\n', "quote is not closed"),
        ("y,Id,ID\n1,a,b\n", "2 columns are named 'id'"),
        ("yy,id\n1,a\n", "did you mean 'yy'"),
        ("y,id\n", "no rows"),
        ("", "empty"),
        (gzip.compress(b"y,id\n1,a\n" * 99, mtime=0)[:-9], "truncated"),
    ],
)
def test_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path / "file", text)


@pytest.mark.parametrize("name", ["größe.parquet", "-"])
def test_arrows_threads_get_no_python_file(name, tmp_path, monkeypatch):
    """They would free its buffers after the read, which now and then crashes the interpreter."""
    sources, original, data = [], pyarrow.parquet.ParquetFile, CLEAN.to_parquet()
    monkeypatch.setattr(
        "pyarrow.parquet.ParquetFile",
        lambda file, **options: sources.append(type(file)) or original(file, **options),
    )
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data)))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "größe.parquet").write_bytes(data)
    assert read_table(name, Request(["y"], ["id"]))["id"].to_pylist() == list(CLEAN["id"])
    assert sources == [pyarrow.BufferReader if name == "-" else pyarrow.OSFile]


def test_accents_survive_a_stray_byte_and_decomposition(tmp_path):
    data = "y,id\n1,é\n2,e\u0301\n3,".encode() + "é".encode("cp1252")
    assert read(tmp_path / "file", data).id.tolist() == ["é"] * 3


def test_a_numeric_marker_is_matched_by_value(tmp_path):
    for data in ("y,id\n-999.0,a\n2,-999", pd.DataFrame({"y": [-999, 2], "id": ["a", "-999"]}).to_parquet()):
        assert read(tmp_path / "file", data, missing=["-999"]).isna().values.tolist() == [
            [True, False],
            [False, True],
        ]


def test_an_option_settles_an_ambiguous_number(tmp_path):
    assert [read(tmp_path / "file", "y;id\n1.234;a", decimal=mark).y[0] for mark in ".,"] == [1.234, 1234]


@pytest.mark.parametrize(("mark", "stray"), [(".", "oops"), (".", "1,5"), (",", "oops"), (",", "1.5")])
def test_a_stray_value_is_shown_with_its_row(mark, stray, tmp_path):
    table = read(tmp_path / "file", f"y;id\n1{mark}5;a\n2{mark}5;a\n{stray};b\n4{mark}5;b\n")
    with pytest.raises(InputError, match=f"row 3 holds '{stray}"):
        build("y ~ (1 | id)", table, None)


def test_an_id_is_missing_only_if_empty_or_so_declared(tmp_path):
    text = "y,id\n1,NA\n2,None\n3,\n"
    assert read(tmp_path / "file", text).id.isna().tolist() == [False, False, True]
    assert read(tmp_path / "file", text, missing=["NA"]).id.isna().tolist() == [True, False, True]


@pytest.mark.filterwarnings("ignore::jaxslopes.FitWarning")
def test_any_bytes_give_a_table_or_an_input_error(tmp_path):
    rng, text, read_well = np.random.default_rng(0), as_text([HEADER, *ROWS]).encode(), 0
    samples = [text, text.decode().encode("utf-16"), gzip.compress(text, mtime=0), CLEAN.to_parquet()]
    for trial in range(600):
        data, junk = samples[trial % 4], [rng.bytes(2), b'"', b",", b"\n", b";", b"\0", b""][rng.integers(7)]
        place = rng.integers(len(data))
        try:
            table = read(
                tmp_path / "file",
                data[:place] + junk + data[place + rng.choice([0, 1, 2, 10**6]) :],
                WANTED[:3],
            )
        except InputError:
            continue
        assert list(table) == WANTED
        read_well += 1
    assert 50 < read_well < 550
