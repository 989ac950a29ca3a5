"""Writes a table as CSV, TSV or Parquet."""

import csv
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from jaxslopes.design.tables.levels import NUMBER
from jaxslopes.errors import InputError
from jaxslopes.writing import replacing

OTHER_FORMATS = (".xlsx", ".xls", ".gz", ".bz2", ".xz", ".zst", ".zip", ".json", ".feather")


def check_output(path: str | None, *inputs: str, table: bool = True) -> None:
    """Finds what would stop the result being written, before the work is done."""
    if path is None:
        return
    target = Path(path)
    if target.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: its folder does not exist")
    if target.is_file() and any(os.path.exists(source) and target.samefile(source) for source in inputs):
        raise InputError(f"{path} is also an input, and would be lost; write to another file")
    if table and target.suffix.lower() in OTHER_FORMATS:
        raise InputError(f"cannot write {path}: tables are written as .csv, .tsv or .parquet")


def write_table(table: pd.DataFrame, path: str | None, kept: Sequence[str] = ()) -> None:
    """Writes the table in the format that the path's suffix names, or as CSV to the standard output.

    The text of the `kept` columns is written as it is.
    """
    # Before Python 3.13, `csv` leaves a carriage return unquoted, and a reader would end the row there.
    has_returns = any(isinstance(cell, str) and "\r" in cell for name in kept for cell in table[name])
    quoting = csv.QUOTE_NONNUMERIC if has_returns else csv.QUOTE_MINIMAL
    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # as in a file, so that no id is lost to a code page
        _inert(table, kept).to_csv(sys.stdout, index=False, quoting=quoting, lineterminator="\n")
        return
    with replacing(path) as file:
        if (suffix := Path(path).suffix.lower()) == ".parquet":
            table.to_parquet(file, index=False)
        else:
            _inert(table, kept).to_csv(
                file, sep="\t" if suffix == ".tsv" else ",", index=False, quoting=quoting
            )


def _inert(table: pd.DataFrame, kept: Sequence[str]) -> pd.DataFrame:
    """The table, with an apostrophe before each label that begins like a formula, unless its column is kept.

    A spreadsheet would otherwise run that cell.
    """

    def escape(value: object) -> object:
        if not isinstance(value, str) or NUMBER.fullmatch(value):
            return value
        prefix = "'" if value.lstrip().startswith(("=", "+", "-", "@")) else ""
        return prefix + value.replace("\r", " ")

    labels = {
        name: column.map(escape)
        for name, column in table.items()
        if column.dtype.kind == "O" and name not in kept
    }
    return pd.DataFrame({**table, **labels}).rename(columns=escape)
