"""A family that is made from another by changing the probability of zero."""

from dataclasses import dataclass, field, replace
from typing import Any

from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array
from jaxslopes.engine.generalised.families.family import Each, Family, Parameters, Reported


def _from_base(name: str) -> Any:
    return property(lambda self: getattr(self.base, name))


@dataclass(frozen=True, init=False)
class Wrapper(Family):
    """It has its base's name and link, and the base's parameters come first among its own.

    The base's `constant` must be 0 at y = 0, so that its `log_density` there is all of the log probability.
    """

    base: Family = field(kw_only=True)

    name = _from_base("name")
    support = _from_base("support")
    has_trials = _from_base("has_trials")
    named_parameters = _from_base("named_parameters")
    dispersion = _from_base("dispersion")
    ratios = _from_base("ratios")
    overdispersible = _from_base("overdispersible")
    overdispersion_remedy = _from_base("overdispersion_remedy")
    nested_families = _from_base("nested_families")

    def __init__(self, base: Family, **fields: Any) -> None:
        """`fields` are `Family`'s, as `dataclasses.replace` gives them. The base has them too."""
        base = replace(base, **fields)
        super().__init__(base.link, base.categories, base.whole_trials)
        object.__setattr__(self, "base", base)

    @property
    def multiplicative(self) -> bool:
        return False

    @property
    def plain(self) -> Family:
        return self.base

    def allows(self, y: Each, weights: Each) -> Bool[Array, " rows"]:
        return self.base.allows(y, weights)

    def statistics(self, y: Each) -> Float[Array, "rows statistics"]:
        return self.base.statistics(y)

    def first_parameters(self, means: Float[Array, " statistics"]) -> Parameters:
        return self.base.first_parameters(means)

    def latent_variance(self, mean: float, reported: Reported) -> float:
        return self.base.latent_variance(mean, reported)
