"""How often 95% intervals cover the truth, over fits to a small crossed design with slopes.

    python -m benchmarks.coverage [ITEMS [FITS]]

x varies by row, and z only by item.
"""

import sys

import numpy as np
import pandas as pd

import jaxslopes

FORMULA = "y ~ x + z + (1 + x | user) + (1 + x | item)"
BETA, COVARIANCE = np.array([1.0, 0.5, -0.3]), np.array([[1.0, 0.2], [0.2, 0.5]])
USERS, ROWS, HELD_OUT = 20, 240, 10
METHODS = ("satterthwaite", "kenward-roger")


def main(items: int = 24, fits: int = 2000) -> None:
    rng, n = np.random.default_rng(0), ROWS + 3 * HELD_OUT
    user, item = rng.permutation(np.arange(n) % USERS), rng.permutation(np.arange(n) % items)
    user[ROWS + HELD_OUT :] = USERS + np.arange(2 * HELD_OUT)
    item[ROWS + 2 * HELD_OUT :] = items + np.arange(HELD_OUT)
    table = pd.DataFrame({"user": user, "item": item, "x": rng.normal(size=n), "z": rng.normal(size=n)[item]})
    X = np.column_stack([np.ones(n), table.x, table.z])
    effects = sum(
        rng.multivariate_normal([0, 0], COVARIANCE, (fits, ids.max() + 1))[:, ids] for ids in (user, item)
    )
    means = X @ BETA + np.sum(effects * X[:, :2], axis=2)
    responses = means + rng.normal(size=(fits, n))

    hits, converged, singular = [], 0, 0
    for response, mean in zip(responses, means, strict=True):
        model = jaxslopes.lmm(FORMULA, table[:ROWS].assign(y=response[:ROWS]))
        limits = [model.fixef(df=df) for df in METHODS]
        limits += [model.predict(table[ROWS:], interval=kind) for kind in ("prediction", "confidence")]
        truths = BETA, BETA, response[ROWS:], mean[ROWS:]
        covered = [(t.lower <= v) & (v <= t.upper) for t, v in zip(limits, truths, strict=True)]
        hits.append([*covered[0], *covered[1], *np.reshape(covered[2:], (6, HELD_OUT)).mean(axis=1)])
        converged, singular = converged + model.converged, singular + model.singular
    print(f"{fits} REML fits: {converged} converged, {singular} singular")
    cases = ("known user, known item", "new user, known item", "new user, new item")
    names = [
        *(f"{name}, by {df}" for df in METHODS for name in model.fixef().index),
        *(f"{kind}: {case}" for kind in ("prediction", "mean") for case in cases),
    ]
    for name, share in zip(names, np.mean(hits, axis=0), strict=True):
        print(f"{name:38}{share:.1%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
