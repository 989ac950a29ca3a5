"""y is a proportion of successes, and the weight is the number of trials."""

import jax
import numpy as np

from jaxslopes.engine.backend import Array, special, xp
from jaxslopes.engine.families.family import AtNodes, Each, Family, Parameters
from jaxslopes.engine.families.links import LINKS, expit

# How far from whole a count may be, since proportions are often rounded. R allows the same.
ROUNDING = 1e-3


@jax.tree_util.register_static
class Binomial(Family):
    name, links = "binomial", ("logit", "probit", "cloglog")
    support = "0 or 1, or a proportion of whole trials with their number as the weight"

    def allows(self, y: Each, weights: Each) -> Array:
        whole = [xp.abs(count - xp.round(count)) <= ROUNDING for count in (y * weights, weights)]
        return (y >= 0) & (y <= 1) & whole[0] & whole[1]

    def start(self, y: Each, weights: Each) -> Each:
        return LINKS[self.link].quantile((weights * y + 0.5) / (weights + 1))

    def log_density(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        if self.link == "logit":
            # Only absolute error counts here, and `log` is much quicker than `log1p`.
            return y * eta - xp.maximum(xp.log(1 + xp.exp(xp.minimum(eta, 40))), eta)
        link = LINKS[self.link]
        return y * link.log_cdf(eta) + (1 - y) * link.log_sf(eta)

    def score(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        if self.link == "logit":
            return y - expit(eta)
        link = LINKS[self.link]
        pdf = link.log_pdf(eta)
        return y * xp.exp(pdf - link.log_cdf(eta)) - (1 - y) * xp.exp(pdf - link.log_sf(eta))

    def constant(self, y: Each, weights: Each, parameters: Parameters) -> Each:
        return -xp.log1p(weights) - special.betaln(weights * y + 1, weights * (1 - y) + 1)

    def copies(self, weights: Each) -> Each:
        return xp.ones_like(weights)

    def moments(self, eta: Each, reported: Array) -> tuple[Each, Each]:
        success, failure = (xp.exp(tail(eta)) for tail in LINKS[self.link][:2])
        return success, success * failure

    def cdf(self, counts: Each, eta: Each, trials: Each, reported: Array) -> Each:
        below = special.betainc(
            xp.maximum(trials - counts, 1), counts + 1, xp.exp(LINKS[self.link].log_sf(eta))
        )
        return xp.where(counts < 0, 0, xp.where(counts >= trials, 1, below))

    def draw(self, rng: np.random.Generator, eta: Each, trials: Each, reported: Array) -> np.ndarray:
        return rng.binomial(np.round(trials).astype(int), self.moments(eta, reported)[0])

    def latent_variance(self, mean: float, reported: Array) -> float:
        return LINKS[self.link].variance
