"""The models of format 5's fixtures. `PYTHONPATH=tests python -m support.version5` writes those files.

Once a release has saved this format, never write them again: they stand for the models that users have saved.
"""

import json

import numpy as np
import pandas as pd

from jaxslopes import glmm, lmm
from jaxslopes.model.record.storage import VERSION
from support import ROOT

FIXED = "y ~ arm * visit + x"
MODELS = {
    "terms": lambda rows: lmm(f"{FIXED} + ar1(0 + visit | id) + rr(1 + x | site, d = 1)", rows),
    "counts": lambda rows: glmm("count ~ arm * visit + cs(1 + x | site)", rows, family="poisson"),
    "series": lambda rows: lmm(
        f"{FIXED} + diag(1 + x | site)",
        rows,
        correlation="ar1(date | id)",
        dispersion="~ arm + x",
        weights="w",
    ),
    "free": lambda rows: lmm(FIXED, rows, correlation="us(visit | id)", dispersion="~ arm"),
    "known": lambda rows: lmm(f"{FIXED} + (1 | site)", rows, variances="v"),
    "robust": lambda rows: lmm(FIXED, rows, correlation="cs(visit | id)").robust("site"),
    "inflated": lambda rows: glmm(
        "rare ~ arm * visit + (1 | site)",
        rows,
        family="negative_binomial",
        zero_inflation="~ x",
        dispersion="~ arm",
    ),
    "hurdle": lambda rows: glmm(
        "rare ~ arm * visit", rows, family="nbinom1", hurdle="~ x + (1 + x | site)", weights="w"
    ),
    "costs": lambda rows: glmm("I(rare * v) ~ arm * visit + (1 | site)", rows, family="tweedie"),
}


def visits():
    """A trial at 8 sites, with 4 visits, some of which were missed."""
    rng = np.random.default_rng(0)
    subject, time = np.indices((40, 4)).reshape(2, -1)
    site, arm = subject % 8, subject // 8 % 2
    x, noise, v, w = rng.normal(size=160), rng.normal(size=160), *rng.uniform(0.5, 2, (2, 160))
    drift = rng.normal(size=(40, 4)).cumsum(axis=1).ravel()
    by_site = rng.normal(size=8)[site] + rng.normal(size=8)[site] * x
    columns = {
        "y": arm * time + x + by_site + drift + (1 + arm) * noise,
        "count": rng.poisson(np.exp(1 + by_site / 2)),
        "arm": np.array(["placebo", "drug"])[arm],
        "visit": np.array(["V8", "V9", "V10", "V11"])[time],
        "date": pd.Timestamp("2024-01-01") + pd.to_timedelta(subject + time**2, unit="D"),
    }
    rows = pd.DataFrame(columns | {"x": x, "v": v, "w": w, "id": subject, "site": site})
    rows["rare"] = rng.poisson(rng.gamma(3, np.exp(by_site / 4))) * (rng.logistic(size=160) < 1 + by_site)
    return rows.drop(index=range(3, 160, 7))


def results(model):
    """The numbers that a model must keep when it is saved."""
    plain = model.to_dict()
    linear = model.family == "gaussian" and "robust" not in plain
    tables = {
        "criteria": [model.log_likelihood, model.aic, model.sigma2, *model.r_squared().values()],
        "fixef": model.fixef()[["estimate", "std_error", "df"]],
        "varcorr": model.varcorr()[["estimate", "std_error"]],
        "anova": model.anova(type=2),
        "contrasts": model.contrasts("arm", by="visit")[["estimate", "std_error", "df"]],
        "predictions": model.predict(visits()[:5], interval="prediction" if linear else None),
        "dispersion": [list(each.values()) for each in plain.get("dispersion", {}).values()],
        "covariance": plain.get("correlation", {}).get("covariance", []),
        "heterogeneity": list(plain.get("heterogeneity", {}).values()),
    }
    tables |= {f"ranef_se {name}": table[:3] for name, table in model.ranef_se().items()}
    if "zero" in plain:
        tables["zero"] = model.fixef(part="zero")[["estimate", "std_error"]]
        tables["means"] = model.means("arm", scale="response")[["estimate", "std_error"]]
    if "random" in plain.get("zero", ()):
        tables["hurdle varcorr"] = model.varcorr(part="zero")[["estimate", "std_error"]]
    return {name: np.array(table, float).tolist() for name, table in tables.items()}


if __name__ == "__main__":
    assert VERSION == 5, "this release no longer writes format 5"
    recorded = {}
    for name, fit in MODELS.items():
        model = fit(visits())
        model.save(ROOT / f"tests/data/version5-{name}.model")
        recorded[name] = results(model)
    (ROOT / "tests/data/version5.json").write_text(json.dumps(recorded) + "\n")
