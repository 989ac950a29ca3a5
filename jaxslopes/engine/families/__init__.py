"""The distributions of a generalised response. To add one, subclass `Family` and list it here."""

from jaxslopes.engine.families.binomial import Binomial
from jaxslopes.engine.families.family import Family, Parameters
from jaxslopes.engine.families.negative_binomial import NegativeBinomial
from jaxslopes.engine.families.ordinal import Ordinal
from jaxslopes.engine.families.poisson import Poisson

__all__ = ["FAMILIES", "Family", "Parameters"]

FAMILIES: dict[str, type[Family]] = {
    each.name: each for each in (Binomial, Poisson, NegativeBinomial, Ordinal)
}
