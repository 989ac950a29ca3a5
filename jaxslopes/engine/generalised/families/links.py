"""Links for a probability. Each is a latent variable's distribution, in logarithms so that tails keep their digits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxslopes.engine.backend import Array, special, xp

# No rate is taken to exceed the exponential of this, so that a wild step stays finite.
MAX_EXPONENT = 200.0


class Link(NamedTuple):
    log_cdf: Callable[[Array], Array]
    log_sf: Callable[[Array], Array]  # of 1 - cdf
    log_pdf: Callable[[Array], Array]
    quantile: Callable[[Array], Array]
    variance: float


def rate(eta: Array) -> Array:
    """`exp(η)`, kept finite."""
    return xp.exp(xp.minimum(eta, MAX_EXPONENT))


def softplus(x: Array) -> Array:
    """`log(1 + eˣ)`. NumPy's `logaddexp` is several times slower."""
    return xp.maximum(x, 0) + xp.log1p(xp.exp(-xp.abs(x)))


def expit(x: Array) -> Array:
    return 1 / (1 + rate(-x))


LINKS = {
    "logit": Link(
        lambda x: -softplus(-x),
        lambda x: -softplus(x),
        lambda x: x - 2 * softplus(x),
        lambda p: xp.log(p / (1 - p)),
        np.pi**2 / 3,
    ),
    "probit": Link(
        lambda x: special.log_ndtr(x),
        lambda x: special.log_ndtr(-x),
        lambda x: -(x * x + np.log(2 * np.pi)) / 2,
        lambda p: special.ndtri(p),
        1.0,
    ),
    "cloglog": Link(
        lambda x: xp.where(x < -40, x, xp.log(-xp.expm1(-rate(x)))),
        lambda x: -rate(x),
        lambda x: x - rate(x),
        lambda p: xp.log(-xp.log1p(-p)),
        np.pi**2 / 6,
    ),
}
