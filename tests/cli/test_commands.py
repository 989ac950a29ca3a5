"""The commands give what the library gives."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import ROOT
from support.new_levels import GIVEN, NEW, OLD

from jaxslopes import glmm, lmm
from jaxslopes.cli.main import main


def test_the_example_configs_run_in_turn(tmp_path, monkeypatch, capsys):
    configs = ROOT / "configs"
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


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, rows in {"old": OLD, "given": GIVEN, "new": NEW}.items():
        rows.to_csv(name, index=False)
    formula, tables = (
        "y ~ a * b + (1 | subj)",
        ["--anova", "--type", "2", "--means", "b", "--by", "a", "--pairs"],
    )
    assert main(["fit", "old", "--formula", formula, "--save", "model", *tables]) == 0
    model, printed = lmm(formula, OLD), capsys.readouterr().out
    assert all(
        repr(t) in printed
        for t in (model.anova(type=2), model.means("b", by="a"), model.contrasts("b", by="a"))
    )
    assert main(["predict", "model", "new", "--given", "given", "--out", "out.csv"]) == 0
    assert_allclose(pd.read_csv("out.csv").prediction, model.predict(NEW, given=GIVEN))
    assert (
        main(["fit", "old", "--formula", formula, "--pairs"]) == 2
        and "needs --means" in capsys.readouterr().err
    )


def test_the_command_line_gives_odds_ratios_and_hints(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (rows := OLD.assign(y=OLD.y > OLD.y.median())).to_csv("old", index=False)
    formula, more = (
        "y ~ b + (1 | subj)",
        ["--means", "b", "--pairs", "--scale", "response", "--save", "model"],
    )
    assert main(["fit", "old", "--formula", formula, "--family", "binomial", *more]) == 0
    model, printed = glmm(formula, rows), capsys.readouterr().out
    assert all(repr(call("b", scale="response")) in printed for call in (model.means, model.contrasts))
    for column in ("subj", "b"):
        rows.drop(columns=column).to_csv("new", index=False)
        assert main(["predict", "model", "new"]) == 2
        assert ("--exclude all" in capsys.readouterr().err) == (column == "subj")
    with pytest.raises(SystemExit):
        main(["fit", "old", formula])
    assert "after --formula" in capsys.readouterr().err
