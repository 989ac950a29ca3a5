"""The table and the models. `python -m benchmarks.marginal.cases` records R's answers, with `Rscript` on the path."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

ANSWERS = Path(__file__).with_name("answers.json")
DOSES = ["none", "low", "mid", "high"]


def table() -> pd.DataFrame:
    """Three factors whose levels are unequally common, and depend on one another."""
    rng = np.random.default_rng(0)
    n = 400
    g = rng.integers(25, size=n)
    a = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    dose = rng.binomial(3, 0.35 + 0.12 * a)
    c = rng.binomial(1, 0.2 + 0.15 * dose)
    x = rng.normal(size=n)
    eta = 0.3 * a - 0.2 * dose + 0.15 * a * dose + 0.5 * c + 0.4 * x + 0.7 * rng.normal(size=25)[g]
    columns = {
        "g": g,
        "a": np.array(["a1", "a2", "a3"])[a],
        "dose": pd.Categorical.from_codes(dose, DOSES),
        "c": np.array(["c1", "c2"])[c],
        "x": x,
        "w": rng.integers(1, 4, n),
        "y": np.exp((eta + rng.normal(size=n)) / 3),
        "yes": rng.binomial(1, expit(eta - 0.5)),
        "rating": 1 + np.digitize(eta + rng.logistic(size=n), [-0.5, 0.7, 2]),
        "count": rng.poisson(np.exp(0.7 + eta / 2)) * rng.binomial(1, expit(1.3 - c + 0.5 * x)),
    }
    return pd.DataFrame(columns)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        table().to_csv(rows := Path(folder, "rows.csv"), index=False)
        subprocess.run(["Rscript", ANSWERS.with_suffix(".R"), rows, ANSWERS], check=True)
