"""Predictions for new levels from a few of their rows."""

import glmm_oracle
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from study import quietly, study

from jaxslopes import FitWarning, InputError, glmm, lmm, load
from jaxslopes.cli.main import main

FORMULA = "y ~ x + (1 + t | subj) + (1 | item)"
ROWS = study()
OLD = ROWS[(ROWS.subj < "s17") & (ROWS.item < "i11")]
FRESH = ROWS.drop(OLD.index)
GIVEN, NEW = FRESH[FRESH.index % 3 > 0], FRESH[FRESH.index % 3 == 0]


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_closed_form(solver, tmp_path):
    lmm(FORMULA, OLD, weights="w", solver=solver).save(tmp_path / "model")
    model = load(tmp_path / "model")
    subj, item = (np.array(term["covariance"]) for term in model.to_dict()["random"])

    def covariance(a, b, only_new):
        same = [
            (a[g].to_numpy(object)[:, None] == b[g].to_numpy(object))
            & ~(only_new & b[g].isin(OLD[g]).to_numpy())
            for g in ("subj", "item")
        ]
        return same[0] * (np.c_[a.t * 0 + 1, a.t] @ subj @ np.c_[b.t * 0 + 1, b.t].T) + same[1] * item

    def noise(rows):
        return np.diag(model.sigma2 / rows.w)

    K = covariance(NEW, GIVEN, True) @ np.linalg.inv(covariance(GIVEN, GIVEN, True) + noise(GIVEN))
    found = model.predict(NEW, given=GIVEN, interval="confidence")
    assert_allclose(found.prediction, quietly(model.predict, NEW) + K @ (GIVEN.y - model.predict(GIVEN)))

    # The prediction is linear in all responses, so its error's variance follows from their covariance.
    inverse, X = np.linalg.inv(covariance(OLD, OLD, False) + noise(OLD)), np.c_[OLD.t * 0 + 1, OLD.x]
    gls = np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)

    def from_old(rows):
        return np.c_[rows.t * 0 + 1, rows.x] @ gls + covariance(rows, OLD, False) @ inverse @ (
            np.eye(len(X)) - X @ gls
        )

    errors, every = (
        np.hstack([from_old(NEW) - K @ from_old(GIVEN), K, -np.eye(len(NEW))]),
        pd.concat([OLD, GIVEN, NEW.assign(w=np.inf)]),
    )
    assert_allclose(
        found.std_error**2,
        np.diag(errors @ (covariance(every, every, False) + noise(every)) @ errors.T),
        rtol=1e-4,
    )


@pytest.mark.parametrize(("family", "link"), [glmm_oracle.KINDS[i] for i in (1, 4, 5)])
def test_a_generalised_model_takes_the_mode(family, link):
    rows = glmm_oracle.table(family, link)
    model, given = glmm_oracle.fit("(1 | a)", rows[rows.a > 0], family, link), rows[rows.a == 0][:6]
    oracle = glmm_oracle.Likelihood(model, given)
    fixed, own, [(_, Z)] = oracle.unpack(oracle.estimate)
    best = optimize.minimize_scalar(lambda v: v * v / 2 - oracle.log_density(fixed + Z[:, 0] * v, own).sum())
    assert_allclose(model.predict(given, given=given, scale="link"), fixed + Z[:, 0] * best.x, atol=1e-5)


def test_a_transformed_response_and_mistakes():
    model = lmm("scale(y) ~ x + (1 | subj)", OLD)
    by_hand = [rows.assign(y=(rows.y - OLD.y.mean()) / OLD.y.std()) for rows in (OLD, GIVEN)]
    assert_allclose(
        model.predict(NEW, given=GIVEN),
        lmm("y ~ x + (1 | subj)", by_hand[0]).predict(NEW, given=by_hand[1]),
        atol=1e-6,
    )
    with pytest.raises(InputError, match="in given, the data have no column 'y'"):
        model.predict(NEW, given=GIVEN.drop(columns="y"))
    with pytest.warns(FitWarning, match="given changes nothing"):
        assert_allclose(
            model.predict(OLD, given=OLD, interval="confidence"), model.predict(OLD, interval="confidence")
        )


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
