"""How often 95% intervals cover the truth, over fits made under `vmap` on a small crossed design with slopes.

    python -m benchmarks.coverage [ITEMS [FITS]]

x varies by row, and z only by item.
"""

import sys

import jax
import numpy as np
import pandas as pd
from jax import Array

import jaxslopes
from jaxslopes.design.build import build
from jaxslopes.model.model import Model
from jaxslopes.model.recording import record

FORMULA = "y ~ x + z + (1 + x | user) + (1 + x | item)"
BETA, COVARIANCE = np.array([1.0, 0.5, -0.3]), np.array([[1.0, 0.2], [0.2, 0.5]])
USERS, ROWS, HELD_OUT, BATCH = 20, 240, 10, 100


def main(items: int = 24, fits: int = 2000) -> None:
    jax.config.update("jax_enable_x64", True)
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
    design = build(FORMULA, table[:ROWS].assign(y=responses[0, :ROWS]), None)

    @jax.jit
    @jax.vmap
    def analyse(y: Array) -> tuple:
        solution = jaxslopes.fit(y, design.X, design.terms, method="reml")
        return solution, jaxslopes.infer(y, design.X, design.terms, solution, effects=True)

    hits, converged, singular = [], 0, 0
    for start in range(0, fits, BATCH):
        batch = jax.device_get(analyse(responses[start : start + BATCH, :ROWS]))
        for i in range(len(batch[0].beta)):
            model = Model(*record(design, *jax.tree.map(lambda array, i=i: array[i], batch), []))
            limits = [
                model.fixef(),
                *(model.predict(table[ROWS:], interval=kind) for kind in ("prediction", "confidence")),
            ]
            truths = BETA, responses[start + i, ROWS:], means[start + i, ROWS:]
            fixed, *rows = ((t.lower <= v) & (v <= t.upper) for t, v in zip(limits, truths, strict=True))
            hits.append([*fixed, *np.reshape(rows, (6, HELD_OUT)).mean(axis=1)])
            converged, singular = converged + model.converged, singular + model.singular
    print(f"{fits} REML fits: {converged} converged, {singular} singular")
    cases = ("known user, known item", "new user, known item", "new user, new item")
    names = [
        *design.blueprint.fixed.names,
        *(f"{kind}: {case}" for kind in ("prediction", "mean") for case in cases),
    ]
    for name, share in zip(names, np.mean(hits, axis=0), strict=True):
        print(f"{name:38}{share:.1%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
