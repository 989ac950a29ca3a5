"""Whether two fits' distributions can be compared at all, and whether one is a special case of the other."""

from jaxslopes.errors import InputError
from jaxslopes.model.estimation.options import allows_zero
from jaxslopes.model.record.distribution import family_of
from jaxslopes.model.record.parts import Record


def is_nested(small: Record, large: Record) -> bool:
    """Whether the first fit's family and kind of zero part are the second's, or a special case or limit of those."""
    if not (small.generalised and large.generalised):
        return not (small.generalised or large.generalised)
    inner = family_of(small.generalised)
    outer = family_of(large.generalised)
    within = inner.link == outer.link and inner.name in (outer.name, *outer.nested_families)
    return within and inner.inflated <= outer.inflated and bool(small.hurdle) == bool(large.hurdle)


def require_comparable(first: Record, other: Record) -> None:
    """Raises unless the two likelihoods are of one kind of outcome, so that at least their AICs can be compared."""
    records = first, other
    families = [family_of(record.generalised) for record in records]
    names = [f"{each.name} ({each.link})" if each else "gaussian (identity)" for each in families]
    problem = f"the fits are {' and '.join(sorted(names))}, so neither is nested in the other"
    discrete = {bool(each and each.discrete) for each in families}
    if len(discrete) > 1:
        raise InputError(
            f"{problem}; nor can their AICs be compared, since one has densities where the other has probabilities"
        )
    if discrete == {True}:
        if len({(each.has_trials, each.has_thresholds, each.link) for each in families if each}) > 1:
            raise InputError(problem)
    elif any(families) and not all(families):
        if any(record.hurdle for record in records) or any(each and allows_zero(each) for each in families):
            raise InputError(
                f"{problem}; nor can their AICs be compared, since one gives a zero a probability and the other a density"
            )
        if any(record.blueprint.weights is not None for record in records):
            raise InputError(
                f"{problem}; nor can their AICs be compared, since weights are precisions in one and copies in the other"
            )
