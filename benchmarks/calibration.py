"""How a model's checks behave on tables that are drawn from the model itself, and on overdispersed ones.

    python -m benchmarks.calibration [--tables 500] [--method ep] [--only PATTERN]

For each case it prints how often the test for overdispersion rejects at 5% and at 1%, and how often Pearson's χ²
would at 5%. Then, for the quantile residuals of all tables together: their mean, their standard deviation, and the
share beyond ±1.96.
"""

import argparse
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import jaxslopes
from jaxslopes.model.model import Model

SHAPE = 3.0
THRESHOLDS = [-1.5, 0.0, 1.0]


class Case(NamedTuple):
    family: str
    levels: int
    rows: int  # in each level
    intercept: float
    slope: float = 0.5
    deviation: float = 0.7  # of each term's effects
    trials: int = 1
    terms: str = "(1 | g)"
    noise: float = 0.0  # the standard deviation of an effect for each row


CASES = {
    "Poisson, 2 rows a level": Case("poisson", 150, 2, 1.5),
    "Poisson, 30 rows a level": Case("poisson", 10, 30, 1.5),
    "Poisson, mean 0.5, 3 rows a level": Case("poisson", 100, 3, -1.0),
    "Poisson, rare, 15 rows a level": Case("poisson", 20, 15, -3.0, 1.5, 0.5),
    "Poisson, rare, 3 rows a level": Case("poisson", 200, 3, -2.5),
    "Poisson, crossed": Case("poisson", 60, 5, 1.0, terms="(1 | g) + (1 | h)"),
    "Poisson, nested": Case("poisson", 100, 3, 1.0, terms="(1 | g) + (1 | outer)"),
    "Poisson, slopes": Case("poisson", 60, 5, 1.0, terms="(1 + x | g)"),
    "Poisson, an effect for each row": Case("poisson", 30, 10, 2.0, terms="(1 | g) + (1 | row)", noise=0.6),
    "Binomial of 10, 2 rows a level": Case("binomial", 150, 2, 0.0, trials=10),
    "Binomial of 10, 30 rows a level": Case("binomial", 10, 30, 0.0, trials=10),
    "Binomial of 3, 3 rows a level": Case("binomial", 100, 3, 0.0, trials=3),
    "Binomial of 20, rare": Case("binomial", 30, 10, -5.5, 1.0, trials=20),
    "Negative binomial, 3 rows a level": Case("negative_binomial", 100, 3, 1.5),
    "Negative binomial, 30 rows a level": Case("negative_binomial", 10, 30, 1.5),
    "Negative binomial, rare": Case("negative_binomial", 20, 15, -2.0, 1.0),
    "Binary, 3 rows a level": Case("binomial", 100, 3, -0.5, deviation=1.5),
    "Binary, 30 rows a level": Case("binomial", 10, 30, -0.5),
    "Ordinal, 3 rows a level": Case("ordinal", 100, 3, 0.0, deviation=1.5),
    "Ordinal, 30 rows a level": Case("ordinal", 10, 30, 0.0),
    "Normal, 2 rows a level": Case("gaussian", 150, 2, 0.0, deviation=1.5),
    "Normal, 30 rows a level": Case("gaussian", 10, 30, 0.0),
    "Overdispersed Poisson, 2 rows a level": Case("poisson", 150, 2, 1.5, noise=0.25),
    "Overdispersed Poisson, 30 rows a level": Case("poisson", 10, 30, 1.5, noise=0.2),
    "Overdispersed Poisson, rare": Case("poisson", 20, 15, -3.0, 1.5, 0.5, noise=1.0),
    "Overdispersed binomial of 10": Case("binomial", 30, 10, 0.0, trials=10, noise=0.35),
}


class Rates(NamedTuple):
    at_5: float
    at_1: float
    pearson_at_5: float
    mean: float
    deviation: float
    beyond: float


def draw(case: Case, rng: np.random.Generator) -> pd.DataFrame:
    """One table of the case."""
    n = case.levels * case.rows
    row = np.arange(n)
    g = row // case.rows
    table = pd.DataFrame(
        {"row": row, "g": g, "h": rng.permutation(g), "outer": g // 3, "x": rng.normal(size=n)}
    )
    eta = case.intercept + case.slope * table.x + rng.normal(0, case.noise, n)
    for name in ("g", "h", "outer"):
        if f"| {name})" in case.terms:
            eta += rng.normal(0, case.deviation, case.levels)[table[name]]
    if "x |" in case.terms:
        eta += table.x * rng.normal(0, case.deviation / 2, case.levels)[g]
    match case.family:
        case "poisson":
            y = rng.poisson(np.exp(eta))
        case "negative_binomial":
            y = rng.negative_binomial(SHAPE, SHAPE / (SHAPE + np.exp(eta)))
        case "binomial":
            y = rng.binomial(case.trials, special.expit(eta))
        case "ordinal":
            y = np.digitize(eta + rng.logistic(size=n), THRESHOLDS)
        case _:
            y = eta + rng.normal(size=n)
    return table.assign(y=y, failures=case.trials - y)


def fit(case: Case, table: pd.DataFrame, method: str = "ep") -> Model:
    formula = f"{'cbind(y, failures)' if case.trials > 1 else 'y'} ~ x + {case.terms}"
    if case.family == "gaussian":
        return jaxslopes.lmm(formula, table)
    return jaxslopes.glmm(formula, table, family=case.family, method=method)


def rates(case: Case, tables: int, method: str = "ep") -> Rates:
    """The first three are NaN if the case has no test for overdispersion."""
    tested = case.trials > 1 or case.family in ("poisson", "negative_binomial")
    p_values = []
    residuals = []
    for seed in range(tables):
        with warnings.catch_warnings(action="ignore", category=jaxslopes.FitWarning):
            model = fit(case, draw(case, np.random.default_rng([1, seed])), method)
        residuals.append(model.residuals(kind="quantile", seed=seed))
        if tested:
            test = model.overdispersion()
            p_values.append([test.p_value, test.p_value, special.chdtrc(test.df, test.statistic)])
    rejected = np.mean(np.less(p_values, [0.05, 0.01, 0.05]), axis=0) if tested else [np.nan] * 3
    z = np.concatenate(residuals)
    return Rates(*rejected, z.mean(), z.std(), np.mean(abs(z) > 1.96))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tables", type=int, default=500)
    parser.add_argument("--method", default="ep")
    parser.add_argument("--only", default="", help="a regular expression for the cases' names")
    options = parser.parse_args()
    for name, case in CASES.items():
        if re.search(options.only, name):
            found = rates(case, options.tables, options.method)
            shares = ["" if np.isnan(each) else f"{each:.1%}" for each in found[:3]]
            cells = [name, *shares, f"{found.mean:z.3f}", f"{found.deviation:.3f}", f"{found.beyond:.1%}"]
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
