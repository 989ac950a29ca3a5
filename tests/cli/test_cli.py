"""A generalised model from `simulate` through `fit` to `predict`."""

import json

import pandas as pd
from numpy.testing import assert_allclose
from scipy import special

from jaxslopes import load
from jaxslopes.cli.main import main


def test_the_command_line(tmp_path, capsys):
    data, saved, out = (str(tmp_path / name) for name in ("rows.csv", "model", "out.csv"))
    assert main(["simulate", "clicks", "--rows", "2000", "--out", data]) == 0
    formula = "y ~ x1 + (1 | a) + (1 | b)"
    assert main(["fit", data, "--formula", formula, "--family", "binomial", "--json", "--save", saved]) == 0
    assert json.loads(capsys.readouterr().out)["link"] == "logit"
    assert main(["predict", saved, data, "--scale", "link", "--out", out]) == 0
    assert_allclose(special.expit(pd.read_csv(out).prediction), load(saved).predict(pd.read_csv(data)))
    assert main(["fit", data, "--formula", formula, "--family", "ordinal", "--save", saved]) == 0
    assert main(["predict", saved, data, "--out", out]) == 0
    assert_allclose(pd.read_csv(out)[["P(0)", "P(1)"]].sum(axis=1), 1)
