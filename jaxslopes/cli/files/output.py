"""Writes a table as CSV, TSV or Parquet."""

import io
import os
import sys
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


def write_table(table: pd.DataFrame, path: str | None) -> None:
    """Writes the table in the format that the path's suffix names, or as CSV to the standard output."""
    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # as in a file, so that no id is lost to a code page
        _inert(table).to_csv(sys.stdout, index=False, lineterminator="\n")
        return
    with replacing(path) as file:
        if (suffix := Path(path).suffix.lower()) == ".parquet":
            table.to_parquet(file, index=False)
        else:
            _inert(table).to_csv(file, sep="\t" if suffix == ".tsv" else ",", index=False)


def _inert(table: pd.DataFrame) -> pd.DataFrame:
    """The table, with an apostrophe before each label that begins like a formula.

    A spreadsheet would otherwise run that cell.
    """

    def escape(value: object) -> object:
        if not isinstance(value, str) or NUMBER.fullmatch(value):
            return value
        prefix = "'" if value.lstrip().startswith(("=", "+", "-", "@")) else ""
        return prefix + value.replace("\r", " ")

    labels = {name: column.map(escape) for name, column in table.items() if column.dtype.kind == "O"}
    return pd.DataFrame({**table, **labels}).rename(columns=escape)
