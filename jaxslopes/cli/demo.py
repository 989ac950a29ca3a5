"""`jaxslopes demo`: a fit whose truth is known."""

import sys
import time

import numpy as np

from jaxslopes.model.fitting import lmm
from jaxslopes.simulation import simulate
from jaxslopes.text import align

ROWS = 200_000
# The `general` workload, told as ratings: users differ in their taste for an item's features, and items
# in their appeal to a user's traits.
NAMES = {"y": "rating", "x1": "price", "x2": "style", "x3": "age", "x4": "income", "a": "user", "b": "item"}
FORMULA = "rating ~ price + style + age + income + (1 + price + style | user) + (1 + age + income | item)"


def demo() -> bool:
    """Prints the estimates beside the truth, and returns whether the fit converged."""
    truth = simulate("general", ROWS)
    print(f"Fitting {ROWS:,} simulated ratings.", file=sys.stderr)
    start = time.perf_counter()
    table = {NAMES[name]: column for name, column in truth.table().items()}
    model = lmm(FORMULA, table, method="vem")
    print(f"Done in {time.perf_counter() - start:.1f} s.", file=sys.stderr)

    fit = model.to_dict()
    values = [(name, true, fit["fixed"][name]) for name, true in zip(fit["fixed"], truth.beta, strict=True)]
    for term, covariance in zip(fit["random"], truth.covariances, strict=True):
        names = term["columns"]
        for i, j in zip(*np.triu_indices(len(names)), strict=True):
            label = f"var({names[i]})" if i == j else f"cov({names[i]}, {names[j]})"
            values.append((f"{term['group']}: {label}", covariance[i, j], term["covariance"][i][j]))
    values.append(("residual variance", truth.sigma2, fit["sigma2"]))
    rows = [[name, f"{true:.3f}", f"{estimate:.3f}"] for name, true, estimate in values]
    comparison = align([["", "Truth", "Estimate"], *rows], left=1)
    print(model.summary(), "", "Beside the truth:", *comparison, sep="\n")
    return model.converged
