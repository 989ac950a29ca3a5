"""With probability π a count is an extra zero, and otherwise it is the base family's.

The last free parameter is the logit of π, and π itself is reported.
"""

from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, xp
from jaxslopes.engine.generalised.families.family import (
    AtNodes,
    Each,
    Family,
    NamedParameter,
    Parameters,
    Reported,
    bounded,
)
from jaxslopes.engine.generalised.families.links import LINKS, expit, rate, softplus
from jaxslopes.engine.generalised.families.wrapper import Wrapper
from jaxslopes.errors import InputError

# The probability of an extra zero is at least this.
LEAST_PROBABILITY = 1e-10
AT_LIMIT = "0. The counts show no excess of zeros, so this is the fit without zero_inflation."
ZERO = NamedParameter("zero", expit, LINKS["logit"].quantile, AT_LIMIT)


class ZeroInflated(Wrapper):
    """`log_density` leaves `log(1 - π)` to the constant, so that it is the base's in every row but the zeros."""

    log_concave = False
    inflated = True
    named_parameters: ClassVar[Any] = property(lambda self: (*self.base.named_parameters, ZERO))

    def __init__(self, base: Family, **fields: Any) -> None:
        if not base.inflatable:
            raise InputError(f"zero_inflation is for counts, not the {base.name} family; {base.for_zeros}")
        super().__init__(base, **fields)

    def can_be_certain(self, y: Each) -> Bool[Array, " rows"]:
        return self.base.can_be_certain(y)

    def start(self, y: Each, weights: Each) -> Each:
        return self.base.start(y, weights)

    def log_density(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        density = self.base.log_density(y, eta, parameters)
        trials = self._trials(parameters)
        own, extra = trials * density, self._last(parameters.free)
        # Only absolute error counts here, and `log` is much quicker than `log1p`.
        either = xp.maximum(own, extra) + xp.log(1 + xp.exp(-xp.abs(own - extra)))
        return xp.where(y == 0, either / trials, density)

    def score(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        odds = self._odds_of_extra(y, self.base.log_density(y, eta, parameters), parameters)
        return self.base.score(y, eta, parameters) / (1 + odds)

    def constant(self, y: Each, weights: Each, parameters: Parameters) -> Each:
        copies = weights > 0 if self.has_trials else weights
        return self.base.constant(y, weights, parameters) - copies * softplus(self._last(parameters.free))

    def statistics(self, y: Each) -> Float[Array, "rows statistics"]:
        return xp.column_stack([self.base.statistics(y), xp.where(y == 0, 1.0, 0.0)])

    def first_parameters(self, means: Float[Array, " statistics"]) -> Parameters:
        """At first, half of the zeros are extra."""
        own = self.base.first_parameters(means[:-1])
        share = xp.maximum(means[-1] / 2, 2 * LEAST_PROBABILITY)
        least = np.log(LEAST_PROBABILITY)
        return bounded([*own.free, ZERO.to_free(share)], [*own.least, least], [*own.most, -least])

    def slopes(self, y: AtNodes, eta: AtNodes, parameters: Parameters, density: AtNodes) -> list[AtNodes]:
        density = self.base.log_density(y, eta, parameters)
        odds = self._odds_of_extra(y, density, parameters)
        own = 1 / (1 + odds)
        return [*(own * slope for slope in self.base.slopes(y, eta, parameters, density)), odds * own]

    def parameter_scores(
        self, y: Each, slopes: list[Each], parameters: Parameters
    ) -> Float[Array, "rows size"]:
        zero = (slopes[-1] - expit(self._last(parameters.free))) / self._trials(parameters)
        own = [self.base.parameter_scores(y, slopes[:-1], parameters)] if self.base.named_parameters else []
        return xp.column_stack([*own, zero])

    def mean(self, eta: Each, reported: Reported) -> Each:
        return (1 - self._last(reported)) * self.base.mean(eta, reported)

    def variance(self, eta: Each, trials: Each, reported: Reported) -> Each:
        extra = self._last(reported)
        between = extra * trials * self.base.mean(eta, reported) ** 2
        return (1 - extra) * (self.base.variance(eta, trials, reported) + between)

    def cdf(self, outcomes: Each, eta: Each, trials: Each, reported: Reported) -> Each:
        extra = self._last(reported)
        return xp.where(outcomes < 0, 0, extra + (1 - extra) * self.base.cdf(outcomes, eta, trials, reported))

    def draw(
        self, rng: np.random.Generator, eta: Each, trials: Each, reported: Reported
    ) -> Float[np.ndarray, " rows"]:
        counts = self.base.draw(rng, eta, trials, reported)
        return np.where(rng.random(counts.shape) < self._last(reported), 0, counts)

    def _last(self, parameters: Array) -> Array:
        """The zero part's entry among the free or the reported parameters."""
        return parameters[len(self.base.named_parameters)]

    def _trials(self, parameters: Parameters) -> Any:
        """What the log density has been divided by: a zero is extra for all of a row's trials at once."""
        return xp.maximum(parameters.trials, 1) if self.has_trials and parameters.trials is not None else 1

    def _odds_of_extra(self, y: AtNodes, density: AtNodes, parameters: Parameters) -> AtNodes:
        """The odds that a row is an extra zero, given its response and the base's log density."""
        return (y == 0) * rate(self._last(parameters.free) - self._trials(parameters) * density)
