"""How much of the response's variance each part of the model gives, averaged over the rows by their weights."""

from typing import NamedTuple

import numpy as np

from jaxslopes.model.record.parts import Record


class MeanVariances(NamedTuple):
    """A generalised model's are on the scale of its link."""

    fixed: float
    groups: dict[str, float]  # Johnson's mean of zᵀΣz, by grouping factor
    residual: float

    @property
    def random(self) -> float:
        return sum(self.groups.values())

    @property
    def total(self) -> float:
        return self.fixed + self.random + self.residual


def mean_variances(record: Record) -> MeanVariances:
    """A term with a level for each row belongs to the residual, unless the residual's own variances are known."""
    known = bool(record.residual and record.residual.known)
    residual = record.generalised.latent_variance if record.generalised else residual_variance(record)
    groups = {}
    for group, each in zip(record.blueprint.groups, record.random, strict=True):
        variance = float(np.vdot(each.prior, each.second_moment))
        if len(each.effects) == record.facts.n_obs and not known:
            residual += variance
        else:
            groups[group.name] = variance
    return MeanVariances(record.facts.fixed_variance, groups, residual)


def residual_variance(record: Record) -> float:
    """The weighted mean of the rows' residual variances. If they are known, that is their harmonic mean."""
    at_weight_one = 1.0 if record.residual and record.residual.known else record.facts.sigma2
    return at_weight_one * record.facts.mean_inverse_weight
