"""What a run of the command prints, and its exit code."""

import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.reference import LME4, table
from jaxslopes.cli.main import main


def fit(tmp_path, name, *flags):
    table(name).to_csv(tmp_path / "data.csv", index=False)
    return main(
        ["fit", str(tmp_path / "data.csv"), "--formula", LME4[name]["formula"], "--method", "vem", *flags]
    )


@pytest.mark.parametrize(("name", "tol"), [("sleepstudy_diagonal", 1e-4), ("insteval_slopes", 0.1)])
def test_vem_on_a_real_file_is_near_lme4s_ml(name, tol, tmp_path, capsys):
    assert fit(tmp_path, name, "--json") == 0
    ours, theirs = json.loads(capsys.readouterr().out), LME4[name]["ml"]
    assert ours["converged"] and ours["iterations"] <= 60 and ours["log_likelihood"] is None
    for column, error in theirs["standard_errors"].items():
        assert abs(ours["fixed"][column] - theirs["fixed"][column]) < tol * error
        assert_allclose(ours["standard_errors"][column], error, rtol=tol)
    for a, b in zip(ours["random"], theirs["random"], strict=True):
        assert_allclose(np.diag(a["covariance"]), np.diag(b["covariance"]), rtol=tol)


def test_not_converging_has_its_own_exit_code(tmp_path, capsys):
    (tmp_path / "old").write_text("kept")
    assert fit(tmp_path, "sleepstudy_diagonal", "--max-sweeps", "1", "--save", str(tmp_path / "old")) == 3
    assert (tmp_path / "old").read_text() == "kept"
    printed = capsys.readouterr()
    assert "NOT CONVERGED" in printed.out and "warning" in printed.err


def test_bad_input_is_one_line(tmp_path, capsys):
    assert main(["fit", str(tmp_path / "none.csv"), "--formula", "y ~ (1 | g)"]) == 2
    assert fit(tmp_path, "sleepstudy", "--weights", "Dayz") == 2
    printed = capsys.readouterr()
    assert not printed.out and len(printed.err.splitlines()) == 2 and "did you mean 'Days'" in printed.err


@pytest.mark.parametrize(("flag", "text"), [("--help", "examples:"), ("--version", "jaxslopes 0.")])
def test_help_and_version_import_nothing_heavy(flag, text):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxslopes", flag],
        capture_output=True,
        text=True,
        check=True,
    )
    assert text in run.stdout and "argparse" in run.stderr and "numpy" not in run.stderr
