"""How often each of `check()`'s tests rejects: on tables drawn from the fitted model, and on tables with a fault.

    python -m benchmarks.checks [--tables 52] [--only PATTERN] [--method METHOD] [--out results/checks.json]

Each case's tables have 300 rows, and take the four layouts in turn. The p-values are kept in the file by case, so the
study can be run in parts. It prints the rates at the 5% level for all cases that the file holds.
"""

import argparse
import json
import re
import warnings
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import jaxslopes
from jaxslopes.model.checks.report import CHECKS
from jaxslopes.model.model import Model

ROWS = 300
# The rows in each level of g, and the random terms.
LAYOUTS = {
    "2 rows a level": (2, "(1 | g)"),
    "30 rows a level": (30, "(1 | g)"),
    "Crossed, 5 rows a level": (5, "(1 | g) + (1 | h)"),
    "Slopes, 6 rows a level": (6, "(1 + x | g)"),
}


class Case(NamedTuple):
    drawn: str  # the distribution that the responses come from
    intercept: float = 1.0
    options: dict[str, Any] = {}
    zeros: str = ""  # "extra" or "hurdle"
    widening: float = 0.0  # the slope on x of the logarithm of the noise's scale
    curve: float = 0.0  # the coefficient of x², which the fit leaves out
    wild: int = 0  # how many responses are recorded wrongly
    random: bool = True
    check: str = ""  # the one that should fail


TRUE = {
    "Normal": Case("gaussian"),
    "Normal, weighted": Case("gaussian", options={"weights": "w"}),
    "Normal, `dispersion`": Case("gaussian", options={"dispersion": "~ x"}, widening=0.3),
    "Normal, `ar1`, no random term": Case("series", options={"correlation": "ar1(t | g)"}, random=False),
    "Binary": Case("binary", -0.5),
    "Binomial of 10": Case("binomial", -1.0),
    "Ordinal": Case("ordinal", 0.0),
    "Poisson": Case("poisson"),
    "Poisson, rare": Case("poisson", -1.5),
    "Negative binomial": Case("negative_binomial"),
    "`nbinom1`": Case("nbinom1"),
    "Beta-binomial": Case("beta_binomial", -1.0),
    "Gamma": Case("gamma"),
    "Beta": Case("beta", -0.5),
    "Beta, `dispersion`": Case("beta", -0.5, {"dispersion": "~ x"}, widening=0.2),
    "Tweedie": Case("tweedie", 0.0),
    "Poisson, inflated": Case("poisson", options={"zero_inflation": "~ 1"}, zeros="extra"),
    "Negative binomial, inflated": Case("negative_binomial", 1.5, {"zero_inflation": "~ 1"}, "extra"),
    "Negative binomial, hurdle": Case("negative_binomial", options={"hurdle": "~ x"}, zeros="hurdle"),
    "Gamma, hurdle": Case("gamma", options={"hurdle": "~ x"}, zeros="hurdle"),
}
FAULTY = {
    "Gamma with shape 3, fitted as normal": Case(
        "gamma", options={"family": "gaussian"}, check="distribution"
    ),
    "Student's t with 4 df, fitted as normal": Case("student", check="distribution"),
    "Negative binomial with shape 8, fitted as Poisson": Case("slightly_over", check="dispersion"),
    "Beta-binomial with φ = 15, fitted as binomial": Case("slightly_beta", -1.0, check="dispersion"),
    "Poisson with 25% extra zeros, fitted without": Case("poisson", zeros="extra", check="zeros"),
    "Negative binomial with 25% extra zeros, fitted without": Case(
        "negative_binomial", 2.0, zeros="extra", check="zeros"
    ),
    "Normal, with two rows 6 SD out": Case("gaussian", wild=2, check="outliers"),
    "Poisson, with two counts k recorded as 5k + 20": Case("poisson", wild=2, check="outliers"),
    "Normal, without a term 0.2x²": Case("gaussian", curve=0.2, check="trend"),
    "Binary, without a term 0.4x²": Case("binary", -0.5, curve=0.4, check="trend"),
    "Normal, whose SD is exp(0.25x)": Case("gaussian", widening=0.25, check="spread"),
    "Gamma, whose shape is 3 exp(−0.5x)": Case("gamma", widening=0.25, check="spread"),
}
CASES = TRUE | FAULTY
FITTED_AS = {
    "series": "gaussian",
    "student": "gaussian",
    "binary": "binomial",
    "slightly_over": "poisson",
    "slightly_beta": "binomial",
}
TRIALS = 10


def responses(case: Case, eta: np.ndarray, table: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Drawn by NumPy alone, without the zero part."""
    n = len(eta)
    mean, share = np.exp(eta), special.expit(eta)
    scale = np.exp(case.widening * table.x.to_numpy())
    match case.drawn:
        case "gaussian":
            return eta + rng.normal(0, scale / np.sqrt(table.w) if "weights" in case.options else scale)
        case "series":
            noise = rng.normal(size=n)
            for row in np.flatnonzero(table.t):
                noise[row] = 0.7 * noise[row - 1] + np.sqrt(1 - 0.7**2) * noise[row]
            return eta + noise
        case "student":
            return eta + rng.standard_t(4, n)
        case "binary":
            return rng.binomial(1, share)
        case "binomial":
            return rng.binomial(TRIALS, share)
        case "beta_binomial" | "slightly_beta":
            phi = 5 if case.drawn == "beta_binomial" else 15
            return rng.binomial(TRIALS, rng.beta(phi * share, phi * (1 - share)))
        case "ordinal":
            return np.digitize(eta + rng.logistic(size=n), [-1.5, -0.5, 0.5, 1.5])
        case "poisson":
            return rng.poisson(mean)
        case "negative_binomial" | "slightly_over":
            shape = 3 if case.drawn == "negative_binomial" else 8
            return rng.negative_binomial(shape, shape / (shape + mean))
        case "nbinom1":
            return rng.negative_binomial(mean / 1.5, 1 / 2.5)
        case "gamma":
            return rng.gamma(3 / scale**2, mean * scale**2 / 3)
        case "beta":
            return rng.beta(15 / scale**2 * share, 15 / scale**2 * (1 - share)).clip(1e-300, 1 - 1e-16)
        case "tweedie":  # with φ = 1 and a power of 1.5
            return rng.gamma(rng.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2)
    raise ValueError(case.drawn)


def draw(case: Case, layout: str, rng: np.random.Generator, rows: int = ROWS) -> pd.DataFrame:
    """One table of the case."""
    size, terms = LAYOUTS[layout]
    g, t = np.divmod(np.arange(rows), size)
    x = rng.normal(size=rows)
    table = pd.DataFrame({"g": g, "t": t, "h": rng.permutation(g), "x": x, "w": rng.uniform(0.3, 3, rows)})
    eta = case.intercept + 0.5 * x + case.curve * x**2
    if case.random:
        effects = rng.normal(0, [[0.6], [0.4], [0.25]], (3, g[-1] + 1))
        eta += effects[0, g] + ("| h" in terms) * effects[1, table.h] + ("x |" in terms) * effects[2, g] * x
    y = responses(case, eta, table, rng)
    while case.zeros == "hurdle" and (y == 0).any():
        y = np.where(y == 0, responses(case, eta, table, rng), y)
    if case.zeros:
        y = y * (rng.random(rows) > (0.25 if case.zeros == "extra" else special.expit(-1 - 0.5 * x)))
    wild = rng.choice(rows, case.wild, replace=False)
    y[wild] = eta[wild] + 6 if case.drawn == "gaussian" else 5 * y[wild] + 20
    return table.assign(y=y, failures=TRIALS - y)


def fit(case: Case, layout: str, table: pd.DataFrame, method: str | None = None) -> Model:
    options = dict(case.options)
    family = options.pop("family", FITTED_AS.get(case.drawn, case.drawn))
    paired = family in ("binomial", "beta_binomial") and case.drawn != "binary"
    formula = f"{'cbind(y, failures)' if paired else 'y'} ~ x" + f" + {LAYOUTS[layout][1]}" * case.random
    with warnings.catch_warnings(action="ignore", category=jaxslopes.FitWarning):
        if family == "gaussian":
            return jaxslopes.lmm(formula, table, **options)
        return jaxslopes.glmm(
            formula, table, family=family, **options, **{"method": method} if method else {}
        )


def p_values(name: str, tables: int, method: str | None = None) -> list[dict[str, Any]]:
    """For each table: its layout, and the p-value of each check that applies."""
    found = []
    for seed in range(tables):
        layout = list(LAYOUTS)[seed % len(LAYOUTS)]
        table = draw(CASES[name], layout, np.random.default_rng([zlib.crc32(name.encode()), seed]))
        found.append({"layout": layout, **fit(CASES[name], layout, table, method).check(seed=seed).p_value})
    return found


def report(found: dict[str, list[dict[str, Any]]]) -> None:
    every = pd.DataFrame([{"case": name, **each} for name, rows in found.items() for each in rows])
    every = every.reindex(columns=["case", "layout", *CHECKS])

    def line(name: str, rows: pd.DataFrame, places: int, level: float = 0.05) -> None:
        rates = ((rows[check].dropna() < level).mean() for check in CHECKS)
        cells = ["" if np.isnan(rate) else f"{rate:.{places}%}" for rate in rates]
        print("|", " | ".join([name, f"{len(rows):,}", *cells]), "|")

    print("| Case | Tables |", " | ".join(CHECKS), "|")
    true = every[every.case.isin(list(TRUE))]
    if len(true):
        line("All true models", true, 1)
        line("The same, at the 1% level", true, 1, 0.01)
        for layout in LAYOUTS:
            line(layout, true[true.layout == layout], 1)
    for name in (name for name in CASES if name in found):
        line(name, every[every.case == name], 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tables", type=int, default=52, help="for each case")
    parser.add_argument("--only", default="", help="a regular expression for the cases' names")
    parser.add_argument("--method", help="for the generalised models, in place of their default")
    parser.add_argument("--out", type=Path, default=Path("results/checks.json"))
    options = parser.parse_args()
    found = json.loads(options.out.read_text(encoding="utf-8")) if options.out.exists() else {}
    options.out.parent.mkdir(parents=True, exist_ok=True)
    for name in CASES:
        if re.search(options.only, name):
            found[name] = p_values(name, options.tables, options.method)
            options.out.write_text(json.dumps(found), encoding="utf-8")
    report(found)


if __name__ == "__main__":
    main()
