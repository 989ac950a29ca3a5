"""What `predict` writes."""

import io
import os
import subprocess
import sys

import pandas as pd
from support.study_files import DATA, FORMULA, SMALL

from jaxslopes import lmm


def test_predict_writes_utf8_whatever_the_code_page(tmp_path):
    table = SMALL.assign(subj="東" + DATA.subj)
    lmm(FORMULA, table).save(tmp_path / "model")
    table.to_csv(tmp_path / "new", index=False)
    command = [sys.executable, "-m", "jaxslopes", "predict", tmp_path / "model", tmp_path / "new"]
    done = subprocess.run(
        command, capture_output=True, check=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )
    assert pd.read_csv(io.BytesIO(done.stdout)).subj.tolist() == table.subj.tolist()
