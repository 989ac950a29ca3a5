"""y is a count, with mean and variance `exp(η)`."""

from typing import ClassVar

import numpy as np
from jaxtyping import Float

from jaxslopes.engine.backend import special, xp
from jaxslopes.engine.generalised.families.family import AtNodes, Each, Family, Parameters, Reported
from jaxslopes.engine.generalised.families.links import rate

# NumPy draws no count with a mean much above this.
MAX_RATE = 1e18


class Poisson(Family):
    name = "poisson"
    support = "a whole number of at least 0"
    ratios = {"log": "rate"}
    inflatable = True
    overdispersible = True
    overdispersion_remedy: ClassVar[str | None] = "negative_binomial"

    def start(self, y: Each, weights: Each) -> Each:
        return xp.log(y + 0.3)

    def log_density(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        return y * eta - rate(eta)

    def score(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        return y - rate(eta)

    def constant(self, y: Each, weights: Each, parameters: Parameters) -> Each:
        return -weights * special.gammaln(y + 1)

    def mean(self, eta: Each, reported: Reported) -> Each:
        return rate(eta)

    def variance(self, eta: Each, trials: Each, reported: Reported) -> Each:
        return rate(eta)

    def cdf(self, outcomes: Each, eta: Each, trials: Each, reported: Reported) -> Each:
        return xp.where(outcomes < 0, 0, special.gammaincc(outcomes + 1, rate(eta)))

    def draw(
        self, rng: np.random.Generator, eta: Each, trials: Each, reported: Reported
    ) -> Float[np.ndarray, " rows"]:
        return rng.poisson(np.minimum(rate(eta), MAX_RATE))

    def latent_variance(self, mean: float, reported: Reported) -> float:
        return float(np.log1p(1 / mean))

    # What `Truncated` needs of a family of counts.

    def log_zero(self, eta: AtNodes, parameters: Parameters) -> AtNodes:
        """`log P(Y = 0)`, with all its digits even where it is near 0."""
        return -rate(eta)

    def survival(self, outcomes: Each, eta: Each, reported: Reported) -> Each:
        """`P(Y > outcome)`, for outcomes from 0, with all its digits even where it is near 0."""
        return special.gammainc(outcomes + 1, rate(eta))

    def draw_positive(
        self, rng: np.random.Generator, eta: Each, reported: Reported
    ) -> Float[np.ndarray, " rows"]:
        """A random count above zero: a first event, and those in the time that is left after it."""
        return 1 + rng.poisson(np.minimum(after_first_event(rng, rate(eta)), MAX_RATE))


def after_first_event(rng: np.random.Generator, expected: Each) -> Float[np.ndarray, " rows"]:
    """How many events a Poisson process still expects after its first, given that it has one."""
    before = -np.log1p(rng.random(expected.shape) * np.expm1(-expected))
    return np.maximum(expected - before, 0)
