import numpy as np
import pandas as pd
import pytest
from support.sandwich import Dense, assert_agrees, power, same

from benchmarks.structured import cases
from jaxslopes import InputError, lmm


@pytest.fixture(scope="module")
def table():
    """Series with gaps, within sites. A series passes through several of its site's wards."""
    rng = np.random.default_rng(1)
    patient, t = np.divmod(rng.permutation(300)[:240], 5)
    site = patient % 10
    ward = 3 * site + rng.integers(3, size=240)
    x = rng.normal(size=240)
    drift = rng.normal(size=(60, 5)).cumsum(axis=1)[patient, t]
    y = x + drift + rng.normal(size=30)[ward] + rng.normal(size=60)[patient] * x + rng.normal(size=240) / 2
    columns = {"y": y, "x": x, "t": t, "w": rng.uniform(0.5, 2, 240)}
    return pd.DataFrame(columns | {"patient": patient, "site": site, "ward": ward})


def covariance(model, table, options):
    """V, from the estimates that the model reports."""
    fit = model.to_dict()
    t = table.t.to_numpy()
    scales = np.full(len(t), fit["sigma2"] ** 0.5)
    if "dispersion" in options:
        intercept, slope = fit["dispersion"]["fixed"].values()
        scales = np.exp(intercept + slope * t)
    if "variances" in options:
        scales = table.w.to_numpy() ** 0.5
    if "weights" in options:
        scales /= table.w.to_numpy() ** 0.5
    match options.get("correlation", "").partition("(")[0]:
        case "ar1":
            within = fit["correlation"]["rho"] ** abs(t[:, None] - t)
        case "cs":
            within = np.where(same(t), 1, fit["correlation"]["rho"])
        case "us":
            within = np.array(fit["correlation"]["covariance"])[np.ix_(t, t)] / fit["sigma2"]
        case _:
            within = same(t)
    V = np.outer(scales, scales) * within * same(table.patient)
    for term in fit["random"]:
        Z = table.assign(Intercept=1.0)[term["columns"]].to_numpy()
        V += Z @ np.array(term["covariance"]) @ Z.T * same(table[term["group"]])
    return V


@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("", {"correlation": "us(t | patient)"}),
        ("", {"dispersion": "~ t"}),
        ("+ (1 | ward)", {"correlation": "cs(t | patient)"}),
        ("+ (1 | ward)", {"variances": "w"}),
        ("+ cs(1 + x | patient, hom = TRUE)", {}),
        (
            "+ (0 + x | patient) + (1 | ward)",
            {"correlation": "ar1(t | patient)", "dispersion": "~ t", "weights": "w"},
        ),
        ("+ (1 | ward) + (1 | site)", {"correlation": "ar1(t | patient)", "solver": "iterative"}),
    ],
)
def test_structures_agree_with_the_definitions(table, random, options):
    model = lmm(f"y ~ x + t {random}", table, **options)
    X = np.column_stack([np.ones(len(table)), table.x, table.t])
    dense = Dense(table.y, X, covariance(model, table, options), table.site, "CR2")
    robust = model.robust("site")
    assert_agrees(robust, dense)
    assert robust.wald(["x", "t"]) == pytest.approx(dense.htz(np.eye(3)[1:]))


@pytest.mark.parametrize(
    ("kind", "error", "df"),
    [("CR0", 1.696954975, 91.49161651), ("CR2", 1.724629692, 91.43062166), ("CR3", 1.752942981, 91.34724483)],
)
def test_the_treatments_error_is_mmrms(kind, error, df):
    formula, options = cases.CASES["blues_robust"]
    found = lmm(formula, cases.table("blues"), **options).robust("patient", type=kind).fixef().loc["treated"]
    assert (found.std_error, found.df) == pytest.approx((error, df), rel=1e-5)


def test_a_series_may_not_cross_the_clusters(table):
    with pytest.raises(
        InputError, match=r"series of ar1\(t \| patient\) cross the clusters of ward: patient '\d+'"
    ):
        lmm("y ~ x", table, correlation="ar1(t | patient)").robust("ward")


def test_clubsandwichs_cr2_is_as_near_as_the_manual_says():
    """It adjusts the residuals by `Dᵀ(D(V - XMXᵀ)Dᵀ)^(-1/2) D`, where `DᵀD = V` and M is the model's covariance of β̂."""
    rows = cases.table("blues")
    model = lmm(f"{cases.BLUES} + (1 | patient)", rows)
    later = pd.get_dummies(rows.visit, drop_first=True)
    X = np.column_stack(
        [np.ones(len(rows)), rows.before, rows.treated, later, later.mul(rows.treated, axis=0)]
    )
    residuals = rows.bdi.to_numpy() - X @ model.fixef().estimate.to_numpy()
    M = model.vcov().to_numpy()
    between = model.varcorr().estimate[0]
    terms = []
    for j in rows.groupby("patient", observed=True).indices.values():
        V = between + model.sigma2 * np.eye(len(j))
        D = np.linalg.cholesky(V).T
        adjusted = D.T @ power(D @ (V - X[j] @ M @ X[j].T) @ D.T, -0.5) @ D @ residuals[j]
        terms.append(M @ X[j].T @ np.linalg.solve(V, adjusted))
    gaps = np.linalg.norm(terms, axis=0) / model.robust("patient").fixef().std_error - 1
    assert 1e-5 < abs(gaps).max() < 3e-4
