"""y is a proportion of successes, and the weight is the number of trials."""

from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, special, when, xp
from jaxslopes.engine.generalised.families.family import ROUNDING, AtNodes, Each, Family, Parameters, Reported
from jaxslopes.engine.generalised.families.links import LINKS, rate


class Binomial(Family):
    name = "binomial"
    support = "0 or 1, or a proportion of whole trials with their number as the weight"
    has_trials = True
    ratios = {"logit": "odds", "cloglog": "hazard"}
    overdispersible = True
    overdispersion_remedy: ClassVar[str | None] = "beta_binomial"
    inflatable = True
    for_zeros = 'for too many rows with no success use zero_inflation="~ 1"'

    def allows(self, y: Each, weights: Each) -> Bool[Array, " rows"]:
        whole = [xp.abs(count - xp.round(count)) <= ROUNDING for count in (y * weights, weights)]
        return (y >= 0) & (y <= 1) & ((whole[0] & whole[1]) | (not self.whole_trials))

    def can_be_certain(self, y: Each) -> Bool[Array, " rows"]:
        return (y == 0) | (y == 1)

    def start(self, y: Each, weights: Each) -> Each:
        return LINKS[self.link].quantile((weights * y + 0.5) / (weights + 1))

    def log_density(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        if self.link == "logit":
            # Only absolute error counts here, and `log` is much quicker than `log1p`.
            return y * eta - xp.maximum(xp.log(1 + xp.exp(xp.minimum(eta, 40))), eta)
        link = LINKS[self.link]
        if self.link != "probit":
            return y * link.log_cdf(eta) + (1 - y) * link.log_sf(eta)
        # The normal's tail is costly, and a row whose trials all agree needs only one.
        towards = xp.where(y < 0.5, -1.0, 1.0) * eta
        commoner = link.log_cdf(towards)
        rarer = xp.minimum(y, 1 - y)
        return when(
            (rarer > 0).any(), lambda: (1 - rarer) * commoner + rarer * link.log_sf(towards), commoner
        )

    def score(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        if self.link == "logit":
            # This is y less the mean, in a form that keeps its digits in both tails, where differences need them.
            odds = rate(-eta)
            return (y * odds - (1 - y)) / (1 + odds)
        link = LINKS[self.link]
        pdf = link.log_pdf(eta)
        return y * xp.exp(pdf - link.log_cdf(eta)) - (1 - y) * xp.exp(pdf - link.log_sf(eta))

    def constant(self, y: Each, weights: Each, parameters: Parameters) -> Each:
        return -xp.log1p(weights) - special.betaln(weights * y + 1, weights * (1 - y) + 1)

    def mean(self, eta: Each, reported: Reported) -> Each:
        return xp.exp(LINKS[self.link].log_cdf(eta))

    def variance(self, eta: Each, trials: Each, reported: Reported) -> Each:
        return self.mean(eta, reported) * xp.exp(LINKS[self.link].log_sf(eta))

    def cdf(self, outcomes: Each, eta: Each, trials: Each, reported: Reported) -> Each:
        below = special.betainc(
            xp.maximum(trials - outcomes, 1), outcomes + 1, xp.exp(LINKS[self.link].log_sf(eta))
        )
        return xp.where(outcomes < 0, 0, xp.where(outcomes >= trials, 1, below))

    def draw(
        self, rng: np.random.Generator, eta: Each, trials: Each, reported: Reported
    ) -> Float[np.ndarray, " rows"]:
        return rng.binomial(np.round(trials).astype(int), self.mean(eta, reported))

    def latent_variance(self, mean: float, reported: Reported) -> float:
        return LINKS[self.link].variance
