"""The p-value of a likelihood ratio that has Monte Carlo error."""

import numpy as np
from scipy import special

# A statistic below this is zero, but for the optimiser's tolerance.
NOTHING = 1e-6


def tail(statistic: float, df: int, noise: float) -> float:
    """`P(χ² + N(0, noise²) ≥ statistic)`."""
    errors = np.linspace(-12, 12, 4801)
    weights = np.exp(-(errors**2) / 2)
    values = np.maximum(statistic - noise * errors, 0)
    return float((special.chdtrc(df, values) if df else values < NOTHING) @ weights / weights.sum())
