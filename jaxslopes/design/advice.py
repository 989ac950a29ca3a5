"""What a design's structure shows before any fit: models that cannot be estimated, or not by this method."""

import itertools
import warnings

from jaxslopes.design.build import Design
from jaxslopes.engine.term import constant_within
from jaxslopes.errors import FitWarning, InputError


def review(design: Design, method: str, allow_saturated: bool) -> None:
    n, groups = len(design.y), list(zip(design.blueprint.groups, design.terms, strict=True))
    for group, term in groups:
        if term.n_levels in (1, n):
            problem = "only one level" if term.n_levels == 1 else "one row in every level"
            raise InputError(
                f"the grouping factor {group.name} has {problem}, so its variance cannot be estimated; remove its term"
            )
        if n <= (effects := term.n_levels * max(group.blocks)) and not allow_saturated:
            raise InputError(
                f"the term for {group.name} has {effects:,} effects ({', '.join(group.columns[:5])}) and there are only {n:,} rows, so its variances "
                "are probably not identified; simplify it, or pass allow_saturated=True (--allow-saturated)"
            )
        names = group.columns
        if repeated := [name for name in names if names.count(name) > 1]:
            warn(
                f"{group.name} has {repeated[0]} in two terms, whose variances may not be identified; use 0 + in one"
            )
        for position, name in enumerate(names):
            values = term.Z[:, position] if term.columns is None else design.X[:, term.columns[position]]
            if name != "Intercept" and constant_within(values, term.ids, term.n_levels):
                warn(
                    f"{name} is constant within every level of {group.name}, so the data say little about its slope there"
                )
    for (inner, term), (outer, other) in itertools.permutations(groups, 2) if method == "vem" else ():
        if constant_within(other.ids, term.ids, term.n_levels):
            warn(
                f"{inner.name} is nested in {outer.name}, where vem underestimates the outer variance, "
                'often down to zero; use method="reml"'
            )


def warn(message: str) -> None:
    warnings.warn(message, FitWarning, stacklevel=4)
