"""y is a category from 0, with `P(y ≤ k) = F(thresholds[k] - η)`.

While fitting, X's first column is ones, and the thresholds are centred on the rows. So their common shift is
a fixed effect like any other, and the free parameters are the logarithms of the gaps between them.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, xp
from jaxslopes.engine.generalised.families.family import AtNodes, Each, Family, Parameters, Reported
from jaxslopes.engine.generalised.families.links import LINKS

# The thresholds beyond the first category and the last.
FAR = 1e4
# No gap between thresholds is wider than this.
WIDEST = 200.0


class Ordinal(Family):
    name = "ordinal"
    support = "a whole number from 0 to categories - 1"
    has_thresholds = True
    ratios = {"logit": "odds"}

    def allows(self, y: Each, weights: Each) -> Bool[Array, " rows"]:
        return super().allows(y, weights) & (y < self.categories)

    def can_be_certain(self, y: Each) -> Bool[Array, " rows"]:
        return xp.ones_like(y, bool)

    def start(self, y: Each, weights: Each) -> Each:
        return xp.zeros_like(y)

    def log_density(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        return self._between(*_ends(y, eta, _centred(parameters)))

    def score(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        below, above = self.slopes(y, eta, parameters, self.log_density(y, eta, parameters))
        return -below - above

    def statistics(self, y: Each) -> Float[Array, "rows categories"]:
        return (y[:, None] == xp.arange(self.categories)[None]).astype(float)

    def first_parameters(self, means: Float[Array, " categories"]) -> Parameters:
        gaps = xp.log(xp.diff(LINKS[self.link].quantile(xp.cumsum(means)[:-1])))
        return Parameters(gaps, xp.full_like(gaps, np.log(WIDEST)), means)

    def slopes(self, y: AtNodes, eta: AtNodes, parameters: Parameters, density: AtNodes) -> list[AtNodes]:
        """The derivatives in the category's lower threshold, and in its upper one."""
        low, high = (LINKS[self.link].log_pdf(end) for end in _ends(y, eta, _centred(parameters)))
        return [-xp.exp(low - density), xp.exp(high - density)]

    def parameter_scores(
        self, y: Each, slopes: list[Each], parameters: Parameters
    ) -> Float[Array, "rows size"]:
        jacobian = xp.pad(_jacobian(parameters), ((1, 1), (0, 0)))
        k = y.astype(int)
        below, above = (xp.take(jacobian, place, axis=0, mode="clip") for place in (k, k + 1))
        return slopes[0][:, None] * below + slopes[1][:, None] * above

    def reported(self, parameters: Parameters, beta: Float[Array, " p"]) -> Reported:
        return _centred(parameters) - beta[0]

    def from_reported(self, reported: Reported) -> tuple[Parameters, float]:
        parameters = Parameters(xp.log(xp.diff(reported)), reported[1:], xp.ones(self.categories))
        return parameters, float(_centred(parameters)[0] - reported[0])

    def probabilities(self, eta: Each, reported: Reported) -> Float[Array, "rows categories"]:
        return xp.exp(self._between(*_ends(xp.arange(self.categories)[None], eta[:, None], reported)))

    def cdf(self, outcomes: Each, eta: Each, trials: Each, reported: Reported) -> Each:
        return xp.exp(LINKS[self.link].log_cdf(_ends(outcomes + 1, eta, reported)[0]))

    def draw(
        self, rng: np.random.Generator, eta: Each, trials: Each, reported: Reported
    ) -> Float[np.ndarray, " rows"]:
        return np.searchsorted(reported, eta + LINKS[self.link].quantile(xp.asarray(rng.random(len(eta)))))

    def latent_variance(self, mean: float, reported: Reported) -> float:
        return LINKS[self.link].variance

    def _between(self, low: Array, high: Array) -> Array:
        """`log(F(high) - F(low))`. Both links are symmetric, so it works in the lower tail, where nothing cancels."""
        upper, lower = map(LINKS[self.link].log_cdf, (xp.minimum(high, -low), xp.minimum(low, -high)))
        return upper + xp.log(-xp.expm1(lower - upper))


def _jacobian(parameters: Parameters) -> Float[Array, "thresholds size"]:
    """The centred thresholds' derivatives in the free parameters. A threshold's weight is that of the rows beside it."""
    size = len(parameters.free)
    shares = parameters.shares
    steps = xp.tri(size + 1, size, -1) * xp.exp(parameters.free)[None]
    weights = shares[1:] + shares[:-1]
    return steps - (weights @ steps / weights.sum())[None]


def _centred(parameters: Parameters) -> Float[Array, " thresholds"]:
    """The thresholds, less their weighted mean."""
    return _jacobian(parameters).sum(axis=1)


def _ends(y: Array, eta: Array, thresholds: Array) -> tuple[Array, Array]:
    """The thresholds below and above each response's category, less η."""
    edges = xp.concatenate([xp.array([-FAR]), thresholds, xp.array([FAR])])
    k = y.astype(int)
    return xp.take(edges, k, mode="clip") - eta, xp.take(edges, k + 1, mode="clip") - eta
