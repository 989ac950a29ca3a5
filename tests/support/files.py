"""One small table, written in the ways that people save it."""

import csv
import io

import pandas as pd

from jaxslopes.cli.files.reading import read_table
from jaxslopes.cli.files.request import Request
from jaxslopes.design.tables import columns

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
    return columns.select(read_table(str(path), Request(variables, ids, **options)), [*variables, *ids])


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
