"""y is a count, with mean `μ = exp(η)` and variance `μ + μ²/shape`. The free parameter is the shape's logarithm."""

import jax
import numpy as np

from jaxslopes.engine.backend import Array, special, xp
from jaxslopes.engine.families.family import AtNodes, Each, Parameters
from jaxslopes.engine.families.links import expit, rate, softplus
from jaxslopes.engine.families.poisson import Poisson

# The shape is at most this many times the mean count, where the variance is Poisson's to six digits.
MAX_SHAPE = 1e6


@jax.tree_util.register_static
class NegativeBinomial(Poisson):
    name = "negative_binomial"

    def log_density(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        return y * eta - (y + xp.exp(parameters.free[0])) * softplus(eta - parameters.free[0])

    def score(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        return y - (y + xp.exp(parameters.free[0])) * expit(eta - parameters.free[0])

    def constant(self, y: Each, weights: Each, parameters: Parameters) -> Each:
        shape = xp.exp(parameters.free[0])
        return -weights * (special.betaln(y + 1, shape) + xp.log(y + shape) + y * parameters.free[0])

    def statistics(self, y: Each) -> Array:
        return y[:, None]

    def first_parameters(self, means: Array) -> Parameters:
        return Parameters(xp.zeros(1), xp.log(MAX_SHAPE * xp.maximum(means, 1)), xp.zeros(0))

    def slopes(self, y: AtNodes, eta: AtNodes, parameters: Parameters, density: AtNodes) -> list[AtNodes]:
        shape, excess = xp.exp(parameters.free[0]), eta - parameters.free[0]
        return [(y + shape) * expit(excess) - shape * softplus(excess)]

    def parameter_scores(self, y: Each, slopes: list[Each], parameters: Parameters) -> Array:
        shape = xp.exp(parameters.free[0])
        # For a large shape the digammas would cancel, and their asymptotic series is exact to rounding.
        series = xp.log1p(y / shape) + y / (2 * shape * (y + shape)) + (shape**-2 - (y + shape) ** -2) / 12
        rise = xp.where(shape > 1e3, series, special.digamma(y + shape) - special.digamma(shape))
        return (slopes[0] + shape * rise - y)[:, None]

    def reported(self, parameters: Parameters, beta: Array) -> Array:
        return xp.exp(parameters.free)

    def moments(self, eta: Each, reported: Array) -> tuple[Each, Each]:
        return rate(eta), rate(eta) * (1 + rate(eta) / reported[0])

    def cdf(self, counts: Each, eta: Each, trials: Each, reported: Array) -> Each:
        above = special.betainc(counts + 1, reported[0], expit(eta - xp.log(reported[0])))
        return xp.where(counts < 0, 0, 1 - above)

    def draw(self, rng: np.random.Generator, eta: Each, trials: Each, reported: Array) -> np.ndarray:
        shape = float(reported[0])
        return super().draw(rng, eta + np.log(rng.gamma(shape, 1 / shape, len(eta))), trials, reported)

    def latent_variance(self, mean: float, reported: Array) -> float:
        return float(np.log1p(1 / mean + 1 / reported[0]))
