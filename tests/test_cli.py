import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.reference import LME4, table
from jaxslopes.cli import demo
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


def test_demo_prints_estimates_near_the_truth(monkeypatch, capsys):
    monkeypatch.setattr(demo, "ROWS", 5_000)
    assert main(["demo"]) == 0
    lines = capsys.readouterr().out.split("Beside the truth:")[1].splitlines()[2:]
    truth, estimates = np.array([line.split()[-2:] for line in lines], float).T
    assert len(lines) == 18
    assert_allclose(estimates, truth, atol=0.4)


def test_the_example_configs_run_in_turn(tmp_path, monkeypatch, capsys):
    configs = Path(__file__).parent.parent / "configs"
    monkeypatch.chdir(tmp_path)
    for command in ("simulate", "fit", "predict"):
        assert main([command, "--config", str(configs / f"{command}.toml")]) == 0
    data, predicted = pd.read_csv("ratings.csv"), pd.read_csv("predictions.csv")
    assert predicted.a.equals(data.a) and 0.95 < data.y.between(predicted.lower, predicted.upper).mean() < 1

    before = Path("predictions.csv").read_bytes()
    Path("new.csv").write_text("x1,x2,a,b\n0,0,1,2\n")
    assert main(["predict", "ratings.model", "new.csv", "--out", "predictions.csv"]) == 2
    assert main(["predict", "ratings.model", "ratings.csv", "--out", "ratings.csv"]) == 2
    assert Path("predictions.csv").read_bytes() == before

    Path("new.csv").write_text("x1,x2,x3,a,b\n0,0,0,=1+1,-3\n,0,0,1,2\n0,0,0,1,2\n")
    capsys.readouterr()
    assert main(["predict", "ratings.model", "new.csv"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 4 and lines[1].startswith("'=1+1,-3,") and lines[2] == "1,2,"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("metod = 'ml'", "unknown key 'metod'; did you mean 'method'"),
        ("seed = '1'", "seed must be of type int"),
        ("method = 'ols'", "one of 'reml'"),
        ("method = ", "not valid TOML"),
        ("file = 'data.csv'", "needs --formula"),
    ],
)
def test_a_bad_config_is_refused(text, message, tmp_path, capsys):
    (tmp_path / "fit.toml").write_text(text)
    assert main(["fit", "--config", str(tmp_path / "fit.toml")]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(("flag", "text"), [("--help", "examples:"), ("--version", "jaxslopes 0.")])
def test_help_and_version_import_nothing_heavy(flag, text):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxslopes", flag],
        capture_output=True,
        text=True,
        check=True,
    )
    assert text in run.stdout and "argparse" in run.stderr and "numpy" not in run.stderr
