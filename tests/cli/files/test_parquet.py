"""Parquet files keep their types, and stay packed."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
from support.files import CLEAN
from support.study_files import DATA, SMALL, assert_gives

from jaxslopes.cli.files.reading import read_table
from jaxslopes.cli.files.request import Request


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


@pytest.mark.parametrize("flags", [[], ["--missing", "-999"]])
def test_parquet_keeps_categories(flags, fit):
    table = DATA.astype({"dose": "category"}).assign(
        arm=pd.Categorical(DATA.arm, ["plac", "other", "drug", "ctl"])
    )
    formula = "y ~ arm + dose + C(flag) + (1 | subj)"
    assert_gives(fit(table.to_parquet(row_group_size=100), *flags, formula=formula), table, formula)


def test_periods_in_parquet_are_not_numbers(fit):
    table = SMALL.assign(t=pd.period_range("2020-01", periods=240, freq="M"))
    assert "row 1 holds '2020-01'" in fit(table.to_parquet())[1]


def test_long_ids_stay_packed_when_a_marker_is_given(tmp_path):
    ids = pd.Categorical(["x" * 4 * 10**4, "gone"] * 5000)
    pd.DataFrame({"y": np.zeros(10**4), "g": ids}).to_parquet(tmp_path / "file", store_schema=False)
    code = "import pyarrow; from jaxslopes.cli.files.reading import Request, read_table; "
    code += "table = read_table('file', Request(['y'], ['g'], missing=['gone'])); "
    code += "print(table['g'].null_count, pyarrow.default_memory_pool().max_memory())"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, check=True)
    missing, peak = map(int, done.stdout.split())
    assert missing == 5000 and peak < 5e7
