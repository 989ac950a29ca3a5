"""y is a count, with mean `μ = exp(η)` and variance `μ + μ²/shape`. The free parameter is the shape's logarithm."""

import numpy as np
from jaxtyping import Float

from jaxslopes.engine.backend import Array, special, xp
from jaxslopes.engine.generalised.families.family import (
    AtNodes,
    Each,
    NamedParameter,
    Parameters,
    Reported,
    bounded,
)
from jaxslopes.engine.generalised.families.links import expit, rate, softplus
from jaxslopes.engine.generalised.families.poisson import MAX_RATE, Poisson, after_first_event

# The shape is at most this many times the mean count, where the variance is Poisson's to six digits.
MAX_SHAPE = 1e6
AT_LIMIT = 'infinite. The counts show no overdispersion, so this is the fit of family="poisson".'


class NegativeBinomial(Poisson):
    name = "negative_binomial"
    named_parameters = (NamedParameter("shape", at_limit=AT_LIMIT),)
    dispersion = 0
    overdispersion_remedy = None
    nested_families = ("poisson",)

    def log_density(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        return y * eta - (y + xp.exp(parameters.free[0])) * softplus(eta - parameters.free[0])

    def score(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        return y - (y + xp.exp(parameters.free[0])) * expit(eta - parameters.free[0])

    def constant(self, y: Each, weights: Each, parameters: Parameters) -> Each:
        shape = xp.exp(parameters.free[0])
        return -weights * (special.betaln(y + 1, shape) + xp.log(y + shape) + y * parameters.free[0])

    def statistics(self, y: Each) -> Float[Array, "rows 1"]:
        return y[:, None]

    def first_parameters(self, means: Float[Array, " 1"]) -> Parameters:
        return bounded([0.0], most=[xp.log(MAX_SHAPE * xp.maximum(means[0], 1))])

    def slopes(self, y: AtNodes, eta: AtNodes, parameters: Parameters, density: AtNodes) -> list[AtNodes]:
        shape = xp.exp(parameters.free[0])
        excess = eta - parameters.free[0]
        return [(y + shape) * expit(excess) - shape * softplus(excess)]

    def parameter_scores(self, y: Each, slopes: list[Each], parameters: Parameters) -> Float[Array, "rows 1"]:
        shape = xp.exp(parameters.free[0])
        # For a large shape the digammas would cancel, and their asymptotic series is exact to rounding.
        series = xp.log1p(y / shape) + y / (2 * shape * (y + shape)) + (shape**-2 - (y + shape) ** -2) / 12
        rise = xp.where(shape > 1e3, series, special.digamma(y + shape) - special.digamma(shape))
        return (slopes[0] + shape * rise - y)[:, None]

    def variance(self, eta: Each, trials: Each, reported: Reported) -> Each:
        return rate(eta) * (1 + rate(eta) / reported[0])

    def cdf(self, outcomes: Each, eta: Each, trials: Each, reported: Reported) -> Each:
        return xp.where(outcomes < 0, 0, 1 - self.survival(outcomes, eta, reported))

    def draw(
        self, rng: np.random.Generator, eta: Each, trials: Each, reported: Reported
    ) -> Float[np.ndarray, " rows"]:
        shape = reported[0]
        return super().draw(rng, eta + np.log(rng.gamma(shape, 1 / shape, len(eta))), trials, reported)

    def latent_variance(self, mean: float, reported: Reported) -> float:
        return float(np.log1p(1 / mean + 1 / reported[0]))

    def log_zero(self, eta: AtNodes, parameters: Parameters) -> AtNodes:
        return -xp.exp(parameters.free[0]) * softplus(eta - parameters.free[0])

    def survival(self, outcomes: Each, eta: Each, reported: Reported) -> Each:
        return special.betainc(outcomes + 1, reported[0], expit(eta - xp.log(reported[0])))

    def draw_positive(
        self, rng: np.random.Generator, eta: Each, reported: Reported
    ) -> Float[np.ndarray, " rows"]:
        return positive_counts(rng, reported[0], rate(eta) / reported[0])


def positive_counts(rng: np.random.Generator, shape: Each, scale: Each) -> Float[np.ndarray, " rows"]:
    """Random counts above zero, from Poisson processes whose rates have this gamma distribution.

    The first event's time comes from inverting `P(none by t) = (1 + scale·t)^-shape`. Given that, the rate is a
    gamma again, and the other events fall in the time that is left.
    """
    before = shape * np.log1p(scale)
    left = np.expm1(after_first_event(rng, before) / shape)
    return 1 + rng.poisson(np.minimum(rng.gamma(shape + 1, left), MAX_RATE))
