"""What a family must say of a row's response y, given its linear predictor η."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, xp

Each = Float[Array, " rows"]
AtNodes = Float[Array, "nodes rows"]  # y has one node, which broadcasts


class Parameters(NamedTuple):
    """A family's own: thresholds, or a shape."""

    free: Float[Array, " size"]  # logarithms, so that none has a bound below
    most: Float[Array, " size"]
    shares: Float[Array, " categories"]


@dataclass(frozen=True)
class Family:
    """Its log density must be concave in η. Unless it says otherwise, a row's weight counts copies of the row."""

    link: str
    categories: int = 0

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the default first
    support: ClassVar[str]  # what y must be, for an error message

    def with_labels(self, count: int) -> "Family":
        """For a response with this many labels."""
        return replace(self, categories=count * (self.name == "ordinal"))

    def allows(self, y: Each, weights: Each) -> Bool[Array, " rows"]:
        return (y >= 0) & (y == xp.floor(y))

    def start(self, y: Each, weights: Each) -> Each:
        """An η near each response."""
        raise NotImplementedError

    def log_density(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        """For a weight of 1, and without `constant`."""
        raise NotImplementedError

    def score(self, y: AtNodes, eta: AtNodes, parameters: Parameters) -> AtNodes:
        """The derivative of that in η."""
        raise NotImplementedError

    def constant(self, y: Each, weights: Each, parameters: Parameters) -> Each:
        """The part of a row's log-likelihood that does not depend on η."""
        return xp.zeros_like(y)

    def copies(self, weights: Each) -> Each:
        return xp.maximum(weights, 1)

    # A family with parameters of its own also has the next four.

    def statistics(self, y: Each) -> Float[Array, "rows statistics"]:
        """Their weighted means are what `first_parameters` needs."""
        return xp.zeros((len(y), 0))

    def first_parameters(self, means: Float[Array, " statistics"]) -> Parameters:
        return Parameters(means, means, means)

    def slopes(self, y: AtNodes, eta: AtNodes, parameters: Parameters, density: AtNodes) -> list[AtNodes]:
        """All that varies with η in the derivatives of `log_density`, which is `density`, in the free parameters."""
        return []

    def parameter_scores(
        self, y: Each, slopes: list[Each], parameters: Parameters
    ) -> Float[Array, "rows size"]:
        """Those derivatives, the constant's included, from the means of `slopes`."""
        raise NotImplementedError

    def reported(self, parameters: Parameters, beta: Float[Array, " p"]) -> Float[Array, " reported"]:
        """The parameters as users know them. Prediction and simulation, below, take these, and run on NumPy."""
        return xp.zeros(0)

    def from_reported(self, reported: Array) -> tuple[Parameters, float]:
        """Parameters that stand for these, and what must be added to η for them."""
        return Parameters(xp.log(reported), reported, reported[:0]), 0.0

    def moments(self, eta: Each, reported: Array) -> tuple[Each, Each]:
        """The response's mean and variance, for one trial."""
        raise NotImplementedError

    def cdf(self, counts: Each, eta: Each, trials: Each, reported: Array) -> Each:
        """The probability of this count of successes or events, or this category, or a lower one."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, eta: Each, trials: Each, reported: Array) -> np.ndarray:
        raise NotImplementedError

    def latent_variance(self, mean: float, reported: Array) -> float:
        """What stands for the residual variance on the scale of η, where the response has this mean."""
        raise NotImplementedError
