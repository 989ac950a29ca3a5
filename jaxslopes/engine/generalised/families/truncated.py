"""A count of the base family, given that it is not zero: what lies beyond a hurdle."""

from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, xp
from jaxslopes.engine.generalised.families.family import AtNodes, Each, Family, Parameters, Reported
from jaxslopes.engine.generalised.families.links import MAX_EXPONENT
from jaxslopes.engine.generalised.families.poisson import Poisson
from jaxslopes.engine.generalised.families.wrapper import Wrapper
from jaxslopes.errors import InputError


class Truncated(Wrapper):
    """η is still the logarithm of the base's mean, which is below the mean of y."""

    base: Poisson
    support = "a whole number of at least 1"
    truncated = True
    # Without a dispersion it is an exponential family, with η as its natural parameter.
    log_concave: ClassVar[Any] = property(lambda self: self.base.dispersion is None)

    def __init__(self, base: Family, **fields: Any) -> None:
        if not isinstance(base, Poisson):
            raise InputError(f"the {base.name} family cannot be truncated at zero; {base.for_zeros}")
        super().__init__(base, **fields)

    def allows(self, y: Each, weights: Each) -> Bool[Array, " rows"]:
        return self.base.allows(y, weights) & (y > 0)

    def can_be_certain(self, y: Each) -> Bool[Array, " rows"]:
        return y == 1

    def start(self, y: Each, weights: Each) -> Each:
        return self.base.start(xp.maximum(y - 0.7, 0), weights)

    def log_density(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        eta = _finite(eta)
        positive = -xp.expm1(self.base.log_zero(eta, parameters))
        return self.base.log_density(y, eta, parameters) - xp.log(positive)

    def score(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        eta = _finite(eta)
        odds = _odds(self.base.log_zero(eta, parameters))
        return self.base.score(y, eta, parameters) + odds * self.base.score(xp.zeros(()), eta, parameters)

    def constant(self, y: Each, weights: Each, parameters: Parameters) -> Each:
        return self.base.constant(y, weights, parameters)

    def slopes(self, y: AtNodes, eta: AtNodes, parameters: Parameters, density: AtNodes) -> list[AtNodes]:
        eta = _finite(eta)
        log_zero = self.base.log_zero(eta, parameters)
        at_y = self.base.slopes(y, eta, parameters, density + xp.log(-xp.expm1(log_zero)))
        at_zero = self.base.slopes(xp.zeros(()), eta, parameters, log_zero)
        return [own + _odds(log_zero) * zero for own, zero in zip(at_y, at_zero, strict=True)]

    def parameter_scores(
        self, y: Each, slopes: list[Each], parameters: Parameters
    ) -> Float[Array, "rows size"]:
        return self.base.parameter_scores(y, slopes, parameters)

    def mean(self, eta: Each, reported: Reported) -> Each:
        return self.base.mean(_finite(eta), reported) / self._positive(eta, reported)

    def variance(self, eta: Each, trials: Each, reported: Reported) -> Each:
        eta = _finite(eta)
        own = self.base.variance(eta, trials, reported) / self._positive(eta, reported)
        zero = xp.exp(self._log_zero(eta, reported))
        return xp.maximum(own - zero * self.mean(eta, reported) ** 2, np.finfo(float).eps)

    def cdf(self, outcomes: Each, eta: Each, trials: Each, reported: Reported) -> Each:
        eta = _finite(eta)
        above = self.base.survival(xp.maximum(outcomes, 0), eta, reported) / self._positive(eta, reported)
        return xp.where(outcomes < 1, 0, xp.maximum(1 - above, 0))

    def draw(
        self, rng: np.random.Generator, eta: Each, trials: Each, reported: Reported
    ) -> Float[np.ndarray, " rows"]:
        return self.base.draw_positive(rng, _finite(eta), reported)

    def _log_zero(self, eta: Each, reported: Reported) -> Each:
        return self.base.log_zero(_finite(eta), self.base.from_reported(reported)[0])

    def _positive(self, eta: Each, reported: Reported) -> Each:
        """The base's probability of a count above zero."""
        return -xp.expm1(self._log_zero(eta, reported))


def _finite(eta: Array) -> Array:
    """η, but no lower than where a count above zero still has a probability to divide by."""
    return xp.maximum(eta, -MAX_EXPONENT)


def _odds(log_probability: Array) -> Array:
    return 1 / xp.expm1(xp.minimum(-log_probability, MAX_EXPONENT))
