"""A small table with responses for the families that have a dispersion or a zero part, and models of them."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

from jaxslopes import glmm

MAIN = "f + x + offset(log(t)) + (1 | id)"
MODELS = {
    "inflated": (f"count ~ {MAIN}", {"family": "negative_binomial", "zero_inflation": "~ h + x"}),
    "hurdle": (
        f"count ~ {MAIN}",
        {"family": "negative_binomial", "hurdle": "~ f * h + (1 | id)", "dispersion": "~ h"},
    ),
    "shares": ("share ~ f + x + (1 | id)", {"family": "beta", "hurdle": "~ h"}),
    "costs": (f"cost ~ {MAIN}", {"family": "tweedie", "dispersion": "~ f + x"}),
}


def clinic():
    """The factor h acts only on the zeros."""
    rng = np.random.default_rng(1)
    n = 480
    subject = np.arange(n) // 16
    f, h = (rng.integers(k, size=n) for k in (3, 2))
    x, t = rng.normal(size=n), rng.uniform(0.5, 2, n)
    eta = 0.3 * f + 0.4 * x + 0.5 * rng.normal(size=30)[subject]
    present = rng.random(n) > special.expit(-1.2 + h + 0.8 * rng.normal(size=30)[subject])
    mean, share = t * np.exp(0.8 + eta), special.expit(eta - 1)
    events = rng.poisson(mean / 2)
    columns = {
        "count": present * rng.poisson(mean * rng.gamma(3, 1 / 3, n)),
        "share": present * rng.beta(12 * share, 12 * (1 - share)).clip(1e-6),
        "cost": rng.gamma(2 * events, 1.0),
    }
    labels = {"f": np.array(["a", "b", "c"])[f], "h": np.array(["near", "far"])[h]}
    return pd.DataFrame(columns | labels | {"x": x, "t": t, "id": subject})


@cache
def fitted(name):
    formula, options = MODELS[name]
    return glmm(formula, clinic(), method="laplace", **options)
