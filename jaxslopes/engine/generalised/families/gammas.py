"""The gamma function, without the large terms that cancel in a density.

`log Γ(x) = x log x - x - peak(x)`. A density's terms in `x log x` gather into logarithms of ratios near 1, as in
Loader's (2000) binomial, and `peak` grows only as `log(x) / 2`. So shapes and counts may be of any size.
"""

from typing import Any

import numpy as np

from jaxslopes.engine.backend import Array, special, xp
from jaxslopes.engine.backend.arrays import on_numpy

# Stirling's series for `log Γ`, in odd powers of 1/x, and the least x at which it is exact to rounding.
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
LARGE = 10.0


def peak(x: Array, log_x: Array) -> Array:
    """`x log x - x - log Γ(x)`. It is right even where x has underflowed and only its logarithm is left."""
    small = log_x + x * (log_x - 1) - _log_factorial(x)
    return xp.where(x < LARGE, small, large_peak(x, log_x))


def peak_slope(x: Array, log_x: Array) -> Array:
    """The derivative of `peak` in `log x`, which falls from 1 to 1/2."""
    small = 1 + x * (log_x - _log_factorial_slope(x))
    return xp.where(x < LARGE, small, large_peak_slope(x))


def large_peak(x: Array, log_x: Array) -> Array:
    """`peak` by Stirling's series."""
    return (log_x - np.log(2 * np.pi)) / 2 - _odd_series(STIRLING, 1 / x)


def large_peak_slope(x: Array) -> Array:
    """`peak_slope` by Stirling's series."""
    return 0.5 + _odd_series(tuple((2 * k + 1) * each for k, each in enumerate(STIRLING)), 1 / x)


def shortfall(x: Array, count: Array) -> Array:
    """`x (ψ(x + count) - ψ(x)) - count`, which is `-Σ j / (x + j)` over j below the count.

    It keeps its digits as it vanishes for large x, where its sign says whether there is any overdispersion.
    """
    total = x + count
    direct = x * (_log_factorial_slope(total - 1) - _log_factorial_slope(x)) + 1 - count
    series = x * log1p_less(count / x) + count / total * (0.5 + (1 / x + 1 / total) / 12)
    return xp.where(count == 0, 0, xp.where(x < 1e3, direct, series))


def rise(x: Array, log_x: Array, count: Array) -> Array:
    """`x (ψ(x + count) - ψ(x) - log(1 + count / x))`: what `peak` adds to a slope in `log x`."""
    total = x + count
    return xp.where(count == 0, 0, peak_slope(x, log_x) - x / total * peak_slope(total, xp.log(total)))


def fall(x: Array, log_x: Array, count: Array) -> Array:
    """`peak(x) - peak(x + count)`."""
    total = x + count
    return xp.where(count == 0, 0, peak(x, log_x) - peak(total, xp.log(total)))


def log1p_less(x: Array) -> Array:
    """`log(1 + x) - x`, for x from 0."""
    return xp.where(x < 1e-3, -x * x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5))), xp.log1p(x) - x)


def log_ratio(above: Array, below: Array, difference: Array) -> Array:
    """`log(above / below)`, with all the digits that `difference`, which is `above - below`, has."""
    return xp.sign(difference) * xp.log1p(xp.abs(difference) / xp.minimum(above, below))


def _log_factorial(x: Array) -> Array:
    """`log Γ(x + 1)`, from Stirling's series at `x + 10`. JAX's allows for negative x, and is several times slower."""
    if on_numpy():
        return special.gammaln(x + 1)
    z = x + 10
    a, b, c, d = _pairs(x)
    log_z = xp.log(z)
    return z * (log_z - 1) - large_peak(z, log_z) - xp.log(a * b * c * d * (x + 5))


def _log_factorial_slope(x: Array) -> Array:
    """`ψ(x + 1)`, in the same way."""
    if on_numpy():
        return special.digamma(x + 1)
    z = x + 10
    a, b, c, d = _pairs(x)
    return xp.log(z) - large_peak_slope(z) / z - (z + x) * (1 / a + 1 / b + 1 / c + 1 / d) - 1 / (x + 5)


def _pairs(x: Array) -> list[Array]:
    """The factors from `x + 1` to `x + 9`, multiplied in pairs from the ends. The middle one is left."""
    return [(x + j) * (x + (10 - j)) for j in range(1, 5)]


def _odd_series(coefficients: tuple[float, ...], x: Array) -> Array:
    square = x * x
    total: Any = coefficients[-1]
    for each in coefficients[-2::-1]:
        total = total * square + each
    return total * x
