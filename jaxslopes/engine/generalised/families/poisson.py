"""y is a count, with mean and variance `exp(η)`."""

from typing import ClassVar

import numpy as np
from jaxtyping import Float

from jaxslopes.engine.backend import special, xp
from jaxslopes.engine.generalised.families.family import AtNodes, Each, Family, Parameters, Reported
from jaxslopes.engine.generalised.families.links import rate


class Poisson(Family):
    name = "poisson"
    support = "a whole number of at least 0"
    ratios = {"log": "rate"}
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
        return rng.poisson(np.minimum(rate(eta), 1e18))

    def latent_variance(self, mean: float, reported: Reported) -> float:
        return float(np.log1p(1 / mean))
