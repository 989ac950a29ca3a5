"""A small table with a response for each of the families that have a dispersion or a zero part, and models of it."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

from jaxslopes import glmm

MODELS = {
    "inflated": ("inflated", {"family": "poisson", "zero_inflation": "~ z"}),
    "hurdle": ("counts", {"family": "negative_binomial", "hurdle": "~ z + (1 | h)", "dispersion": "~ arm"}),
    "costs": ("costs", {"family": "gamma", "hurdle": "~ z + (1 | g)", "dispersion": "~ arm"}),
    "shares": ("shares", {"family": "beta", "hurdle": "~ z"}),
    "tweedie": ("claims", {"family": "tweedie", "dispersion": "~ arm"}),
}


@cache
def table(n: int = 600, levels: int = 40) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, n))
    g, h, arm = np.arange(n) % levels, rng.integers(15, size=n), rng.integers(2, size=n)
    eta = 0.8 + 0.4 * x + 0.5 * rng.normal(size=levels)[g]
    mean, shape = np.exp(eta), np.exp(0.5 + arm)
    logit = -0.7 + 0.8 * z
    extra, by_h, by_g = (
        rng.random(n) > special.expit(logit + effects)
        for effects in (0, 0.8 * rng.normal(size=15)[h], 0.8 * rng.normal(size=levels)[g])
    )
    tries = rng.negative_binomial(shape, shape / (shape + mean), (200, n))
    share = special.expit(eta - 1)
    responses = {
        "inflated": extra * rng.poisson(mean),
        "counts": by_h * tries[(tries > 0).argmax(axis=0), np.arange(n)],
        "costs": by_g * rng.gamma(shape, mean / shape),
        "shares": extra * rng.beta(12 * share, 12 * (1 - share)),
        "claims": rng.gamma(rng.poisson(2 * mean**0.5 / shape), shape * mean**0.5 / 2),
    }
    return pd.DataFrame({"x": x, "z": z, "g": g, "h": h, "arm": np.array(["a", "b"])[arm]} | responses)


@cache
def model(name: str):
    response, options = MODELS[name]
    return glmm(f"{response} ~ x + (1 | g)", table(), method="laplace", **options)
