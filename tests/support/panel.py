"""People seen over some days, with gaps; models of their residuals; and those models' covariances, written out."""

from functools import cache

import numpy as np
import pandas as pd

from jaxslopes import lmm


def _table():
    rng = np.random.default_rng(3)
    person, day = (each.ravel() for each in np.indices((40, 5)))
    day = np.array([0, 1, 2, 4, 7])[day]
    rows = pd.DataFrame({"id": person, "day": day, "x": rng.normal(size=len(day)), "arm": person % 2})
    rows = rows.assign(rater=rng.integers(14, size=len(day)), w=rng.uniform(0.5, 2, len(day)))
    same = np.equal.outer(person, person)
    noise = np.linalg.cholesky(same * 0.6 ** abs(day[:, None] - day)) @ rng.normal(size=len(day))
    effects = 1.5 * rng.normal(size=40)[person] + rng.normal(size=14)[rows.rater] * (1 + rows.x)
    rows = rows.assign(y=rows.x + effects + noise * (1 + rows.arm) / rows.w**0.5, v=1 / rows.w)
    return rows.sample(frac=0.94, random_state=0).reset_index(drop=True)


ROWS = _table()
# The fit lacks some people, two raters, and the last day of some people whom it knows.
OLD = ROWS[(ROWS.id < 34) & (ROWS.rater < 12) & ((ROWS.day < 7) | (ROWS.id > 4))]
NEW = ROWS.drop(OLD.index)[::2]
GIVEN = ROWS.drop(NEW.index)
CROSSED = "y ~ x + (1 | id) + (1 + x | rater)"
MODELS = {
    "ar1": (CROSSED, {"correlation": "ar1(day | id)", "dispersion": "~ arm", "weights": "w"}),
    "ar1 alone": ("y ~ x", {"correlation": "ar1(day | id)"}),
    "ar1 nested": ("y ~ x + (1 | id)", {"correlation": "ar1(day | id)", "variances": "v"}),
    "cs": ("y ~ x + (1 | rater)", {"correlation": "cs(day | id)", "weights": "w"}),
    "us": ("y ~ x + (1 | rater)", {"correlation": "us(day | id)", "dispersion": "~ arm"}),
    "us alone": ("y ~ x", {"correlation": "us(day | id)"}),
    "dispersion": (CROSSED, {"dispersion": "~ arm + x", "weights": "w"}),
    "dispersion alone": ("y ~ x", {"dispersion": "~ arm"}),
    "structured": ("y ~ x + cs(1 + x + w | id) + rr(1 + x | rater, d = 1)", {"dispersion": "~ arm"}),
    "known": ("y ~ x + (1 | id)", {"variances": "v"}),
}


@cache
def fitted(name):
    formula, options = MODELS[name]
    return lmm(formula, OLD.reset_index(drop=True), **options)


def _same(rows, name):
    return np.equal.outer(*[rows[name].to_numpy()] * 2)


def residual_covariance(model, rows, step=0.0):
    """At the estimates, or with `step` times each perturbation added to them."""
    record = model._record
    blueprint, residual = record.blueprint, record.residual
    step = step * np.ones(len(record.facts.sigma2_perturbations))
    gamma, rho, visits = (
        value + np.tensordot(step, moves, 1)
        for value, moves in zip(residual.values, residual.perturbations, strict=True)
    )
    variances = np.full(len(rows), model.sigma2 + step @ record.facts.sigma2_perturbations)
    if blueprint.dispersion:
        variances = np.exp(2 * rows.assign(Intercept=1)[blueprint.dispersion.names].to_numpy() @ gamma)
    variances = rows.v.to_numpy() if blueprint.variances else variances
    scales = np.sqrt(variances / (rows.w.to_numpy() if blueprint.weights else 1))
    day = rows.day.to_numpy()
    match blueprint.correlation and blueprint.correlation.name:
        case "ar1":
            K = rho ** abs(day[:, None] - day)
        case "cs":
            K = np.where(_same(rows, "day"), 1, rho)
        case "us":
            K = visits[np.ix_(*[np.searchsorted(np.unique(OLD.day), day)] * 2)]
        case _:
            K = np.eye(len(rows))
    return K * _same(rows, "id") * np.outer(scales, scales)


def random_covariance(model, rows, only_new=False):
    total = np.zeros((len(rows), len(rows)))
    for term in model.to_dict()["random"]:
        Z = rows.assign(Intercept=1)[term["columns"]].to_numpy()
        counted = ~(only_new & rows[term["group"]].isin(OLD[term["group"]]).to_numpy())
        total += Z @ np.array(term["covariance"]) @ Z.T * _same(rows, term["group"]) * counted
    return total


def fit_weights(model):
    """The matrix that takes all responses to the fit's predictions for all rows."""
    G, old = random_covariance(model, ROWS), OLD.index
    X = np.c_[np.ones(len(ROWS)), ROWS.x]
    inverse = np.linalg.inv((G + residual_covariance(model, ROWS))[np.ix_(old, old)])
    gls = np.linalg.solve(X[old].T @ inverse @ X[old], X[old].T @ inverse)
    weights = np.zeros(G.shape)
    weights[:, old] = X @ gls + G[:, old] @ inverse @ (np.eye(len(old)) - X[old] @ gls)
    return weights
