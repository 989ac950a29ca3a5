"""Tables with two crossed terms, whose sizes vary with the seed."""

import numpy as np

FORMULA = "y ~ x + (1 + x | a) + (1 | b)"


def table(seed):
    """Of a random size. b has too many levels for the iterative solver's dense block."""
    rng = np.random.default_rng(seed)
    n, levels = rng.integers(1500, 2500), rng.integers(135, 160, 2)
    a, b, x = *rng.integers(0, levels, (n, 2)).T, rng.normal(size=n)
    u, w = rng.normal(size=(3, 160)), rng.uniform(0.5, 2, n)
    return {
        "y": x + u[0, a] + 0.5 * u[1, a] * x + u[2, b] + rng.normal(size=n),
        "x": x,
        "a": a,
        "b": b,
        "w": w,
    }
