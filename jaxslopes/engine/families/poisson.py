"""y is a count, with mean and variance `exp(η)`."""

import jax
import numpy as np

from jaxslopes.engine.backend import Array, special, xp
from jaxslopes.engine.families.family import AtNodes, Each, Family, Parameters
from jaxslopes.engine.families.links import rate


@jax.tree_util.register_static
class Poisson(Family):
    name, links, support = "poisson", ("log",), "a whole number of at least 0"

    def start(self, y: Each, weights: Each) -> Each:
        return xp.log(y + 0.3)

    def log_density(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        return y * eta - rate(eta)

    def score(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        return y - rate(eta)

    def constant(self, y: Each, weights: Each, parameters: Parameters) -> Each:
        return -weights * special.gammaln(y + 1)

    def moments(self, eta: Each, reported: Array) -> tuple[Each, Each]:
        return rate(eta), rate(eta)

    def cdf(self, counts: Each, eta: Each, trials: Each, reported: Array) -> Each:
        return xp.where(counts < 0, 0, special.gammaincc(counts + 1, rate(eta)))

    def draw(self, rng: np.random.Generator, eta: Each, trials: Each, reported: Array) -> np.ndarray:
        return rng.poisson(np.minimum(rate(eta), 1e18))

    def latent_variance(self, mean: float, reported: Array) -> float:
        return float(np.log1p(1 / mean))
