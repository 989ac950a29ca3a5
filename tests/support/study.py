"""One small experiment, for the tests of what inputs mean."""

import warnings

import numpy as np
import pandas as pd

from jaxslopes import FitWarning

FORMULA = "y ~ a * b + x + (1 + t | subj) + (1 | item)"


def study():
    """20 subjects by 12 items. a and b vary within subjects, and arm between them."""
    rng = np.random.default_rng(1)
    s, i = np.divmod(np.arange(240), 12)
    d = pd.DataFrame({"subj": [f"s{k:02}" for k in s], "item": [f"i{k:02}" for k in i], "t": i * 1.0})
    d["a"] = np.array(["a1", "a2"])[(i + s) % 2]
    d["b"] = np.array(["b1", "b2", "b3"])[(i // 2 + s) % 3]
    d["arm"] = np.array(["ctl", "drug", "other", "plac"])[s % 4]
    d["dose"] = (i + s // 2) % 3
    d["flag"] = d["a"] == "a2"
    d["x"] = rng.normal(5, 2, 240).round(3)
    d["w"] = rng.integers(1, 30, 240) * 1.0
    cells = np.array([[0, 1, 2], [0, 2.2, 4.4]])[(i + s) % 2, (i // 2 + s) % 3]
    u = rng.normal(size=(20, 3)) * [2, 1, 0.2]
    mean = 10 + cells + 0.5 * d["x"] + 0.3 * i + u[s, 0] + u[s, 1] * d["flag"] + u[s, 2] * i
    d["y"] = (mean + rng.normal(0, 0.7, 12)[i] + rng.normal(size=240)).round(3)
    return d


def quietly(call, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        return call(*arguments, **options)
