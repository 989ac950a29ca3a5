"""The columns that a formula's calls compute."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.formulas import f, fixed, x, z


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("I(-x^2 + 1/z)", [-(x**2) + 1 / z]),
        ("log(x):sqrt(z)", [np.log(x) * z**0.5]),
        ("scale(np.log(x))", [(np.log(x) - np.log(x).mean()) / np.log(x).std(ddof=1)]),
        ("I(x > 1.5 & f == 'p' | z < 1.1)", [(x > 1.5) & (f == "p") | (z < 1.1)]),
        ("poly(x, 2, raw = TRUE)", [x, x**2]),
        ("C(f, contr.sum)", [1.0 * (f == level) - (f == "r") for level in "pq"]),
        ("C(f, Treatment('r'))", [f == "p", f == "q"]),
        ("relevel(factor(f), ref = 'q')", [f == "p", f == "r"]),
        ("factor(f, levels = c('r', 'q', 'p'))", [f == "q", f == "p"]),
        ("f:x", [x * (f == level) for level in "pqr"]),
    ],
)
def test_values(text, columns):
    assert_allclose(fixed(text)[1][:, 1:], np.column_stack(columns).astype(float))
