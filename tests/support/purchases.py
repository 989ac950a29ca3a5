"""Counts and costs with extra zeros, whose chance depends on z and on the level of h."""

import numpy as np
import pandas as pd
from scipy import special


def _rows(n=400):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": rng.integers(0, 25, n), "h": rng.integers(0, 12, n)})
    rows[["x", "z"]] = rng.normal(size=(n, 2))
    rows = rows.assign(f=rng.choice(list("abc"), n), w=rng.integers(1, 4, n), e=rng.uniform(0.5, 2, n))
    mean = np.exp(1 + 0.4 * rows.x + rng.normal(0, 0.5, 25)[rows.g])
    kept = rng.random(n) > special.expit(0.8 * rows.z - 1 + rng.normal(size=12)[rows.h])
    amount = rng.gamma(4, mean / 4)
    return rows.assign(y=rng.poisson(amount) * kept, amount=amount, cost=amount * kept)


ROWS = _rows()
