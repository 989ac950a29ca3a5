"""How often the 95% interval for a treatment's effect at the last visit covers it, in trials with dropout.

    python -m benchmarks.trials [PATIENTS [TRIALS [FIRST]]]

PATIENTS is the number in each of two arms. A trial's seed is its number, counted from FIRST. Patients who are doing
badly are likelier to leave before their next visit, so what is missing depends only on what was seen.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import jaxslopes

FORMULA = "y ~ baseline + treated * visit"
# By visit: the control arm's mean, the treatment's effect, and the residual standard deviation.
MEANS = np.array([0.0, -0.3, -0.5, -0.6])
EFFECTS = np.array([-0.1, -0.3, -0.45, -0.6])
DEVIATIONS = np.array([1.0, 1.2, 1.5, 1.8])
CORRELATIONS = np.array([[1, 0.7, 0.5, 0.3], [0.7, 1, 0.7, 0.5], [0.5, 0.7, 1, 0.8], [0.3, 0.5, 0.8, 1]])


def trial(patients: int, seed: int) -> pd.DataFrame:
    """The visits that took place."""
    rng = np.random.default_rng(seed)
    n = 2 * patients
    treated = np.arange(n) % 2
    baseline = rng.normal(size=n)
    residuals = rng.normal(size=(n, len(MEANS))) @ np.linalg.cholesky(CORRELATIONS).T * DEVIATIONS
    y = MEANS + np.outer(treated, EFFECTS) + 0.5 * baseline[:, None] + residuals
    leaves = rng.random(y.shape) < special.expit(-2.1 + 0.8 * y)
    patient, visit = np.nonzero(leaves.cumsum(axis=1) - leaves == 0)
    columns = {"id": patient, "visit": pd.Categorical(visit + 1), "y": y[patient, visit]}
    return pd.DataFrame(columns | {"treated": treated[patient], "baseline": baseline[patient]})


def covers(model: Any, **options: str) -> bool:
    """Whether the interval for the effect at the last visit holds the true one."""
    effect = model.contrasts("treated", at={"treated": [1, 0], "visit": len(MEANS)}, **options).iloc[0]
    return bool(effect.lower <= EFFECTS[-1] <= effect.upper)


def main(patients: int = 30, trials: int = 2000, first: int = 0) -> None:
    hits = []
    converged = finished = 0
    for seed in range(first, first + trials):
        table = trial(patients, seed)
        model = jaxslopes.lmm(FORMULA, table, correlation="us(visit | id)")
        finished += np.sum(table.visit == len(MEANS))
        if not model.converged:  # it counts as a miss
            continue
        converged += 1
        own = {df: covers(model, df=df) for df in ("satterthwaite", "kenward-roger")}
        hits.append(own | {"CR2": covers(model.robust("id"))})
    print(
        f"{trials} trials: {converged} converged; {1 - finished / (2 * patients * trials):.1%} of patients left"
    )
    for name, count in pd.DataFrame(hits).sum().items():
        print(f"{name:15}{count:6}{count / trials:8.1%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
