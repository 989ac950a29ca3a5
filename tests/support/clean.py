"""A clean table and its fit, to hold awkward versions of the table against."""

from functools import cache

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from jaxslopes import lmm

FORMULA = "y ~ x + z + (1 + x | g) + (1 | h)"
rng = np.random.default_rng(0)
g, h, (x, z, noise) = np.arange(240) % 12, np.arange(240) // 30, rng.normal(size=(3, 240))
y = 1 + x + rng.normal(size=12)[g] + x * rng.normal(size=12)[g] + rng.normal(size=8)[h] + noise
DATA = pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "h": h})


@cache
def clean():
    return lmm(FORMULA, DATA)


def assert_same(model, other=None):
    other = other or clean()
    assert (model.n_obs, model.converged) == (other.n_obs, True)
    assert_allclose(model.fixef(), other.fixef(), rtol=1e-4)
    assert_allclose(model.varcorr().estimate, other.varcorr().estimate, rtol=1e-5)
    assert_allclose(model.log_likelihood, other.log_likelihood, atol=1e-7)
