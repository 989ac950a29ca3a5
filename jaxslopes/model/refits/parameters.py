"""The parameters that `confint` reports: standard deviations, correlations, σ or the family's own, and fixed effects."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslopes.engine.analysis import using
from jaxslopes.errors import InputError
from jaxslopes.hypotheses import quantile
from jaxslopes.model.record import distribution, separation
from jaxslopes.model.record.parts import Generalised, Record

# Of the central difference that gives a family's parameter's slope in its free form.
WIDTH = 1e-5
# A standard deviation has no Wald limits if its logarithm has a larger standard error than this.
WIDEST = 5.0


class Parameter(NamedTuple):
    name: str
    kind: Literal["sd", "cor", "sigma", "family", "fixed"]
    group: int = 0
    columns: tuple[int, ...] = ()  # of the group, or of X
    place: int = 0  # among the family's named parameters

    def value(self, beta: Any, covariances: Sequence[Any], own: Mapping[str, float]) -> float:
        """This parameter, out of a fit's estimates. `own` has σ, or the family's parameters, by name."""
        if self.kind == "fixed":
            return float(beta[self.columns[0]])
        if self.kind in ("sigma", "family"):
            return float(own[self.name])
        block = np.asarray(covariances[self.group])[np.ix_(self.columns, self.columns)]
        scale = np.sqrt(np.diagonal(block).clip(0).prod())
        return float(scale if self.kind == "sd" else np.clip(block[0, 1] / scale, -1, 1) if scale else np.nan)


def parameters(record: Record, wanted: str | Sequence[str] | None) -> list[Parameter]:
    """The model's parameters that are `wanted`, or all of them, in the order in which `confint` lists them."""
    found = []
    for k, group in enumerate(record.blueprint.groups):
        names = group.columns
        for block in np.split(np.arange(len(names)), np.cumsum(group.blocks)[:-1]):
            for columns in (*combinations(block.tolist(), 1), *combinations(block.tolist(), 2)):
                kind: Any = "cor" if columns[1:] else "sd"
                found.append(
                    Parameter(
                        f"{kind}({', '.join(names[j] for j in columns)} | {group.name})", kind, k, columns
                    )
                )
    if family := distribution.family_of(record.generalised):
        found += [Parameter(each.name, "family", place=k) for k, each in enumerate(family.named_parameters)]
    else:
        found.append(Parameter("sigma", "sigma"))
    fixed = enumerate(record.blueprint.fixed.names)
    found += [Parameter(name, "fixed", 0, (j,)) for j, name in fixed if not record.fixed.dropped[j]]
    names = [each.name for each in found]
    chosen = names if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    known = set(names)
    if unknown := [name for name in chosen if not isinstance(name, str) or name not in known]:
        raise InputError(f"there is no parameter {unknown[0]!r}; the model has {'; '.join(names[:30])}")
    asked = set(chosen)
    return [each for each in found if each.name in asked]


def estimate(record: Record, parameter: Parameter) -> float:
    """The parameter's value in the fit."""
    fit = record.generalised
    own = distribution.parameters_by_name(fit) if fit else {"sigma": record.facts.sigma2**0.5}
    return parameter.value(record.fixed.beta, [random.covariance for random in record.random], own)


def from_free(fit: Generalised, parameter: Parameter, free: Any) -> Any:
    """One of the family's parameters, from its free form."""
    with using(np):
        return distribution.family_of(fit).named_parameters[parameter.place].from_free(free)


def wald_limits(record: Record, parameter: Parameter, level: float) -> Float[np.ndarray, " 2"]:
    """A Wald interval, or NaN on a boundary.

    It is found by the delta method for the logarithm of a scale, for Fisher's z of a correlation, and for the free
    form of a family's parameter.
    """
    value = estimate(record, parameter)
    signs = np.array([-1, 1])
    fit = record.generalised
    if parameter.kind == "fixed":
        [j] = parameter.columns
        if separation.infinite_effects(record)[j]:
            return np.full(2, np.nan)
        return value + signs * quantile(level, record.fixed.df[j]) * record.fixed.standard_errors[j]
    reach = signs * quantile(level, np.inf)
    random = record.random[parameter.group]
    if not len(random.perturbations) or not value or np.isnan(value):
        return np.full(2, np.nan)
    if fit and parameter.kind == "family":
        return _family_limits(fit, parameter, reach)
    if parameter.kind == "sigma":
        return value * np.exp(reach * np.linalg.norm(record.facts.sigma2_perturbations) / (2 * value**2))
    block = np.ix_(parameter.columns, parameter.columns)
    variances = np.diagonal(random.covariance[block])
    moves = (random.basis @ random.perturbations @ random.basis.T)[:, *block] / np.sqrt(
        np.outer(variances, variances)
    )
    if parameter.kind == "sd":
        error = np.linalg.norm(moves) / 2
        return (
            value * np.exp(reach * error)
            if 1e-9 < error < WIDEST and value > 1e-8 * abs(random.basis[block]).max()
            else np.full(2, np.nan)
        )
    if abs(value) > 1 - 1e-6:
        return np.full(2, np.nan)
    error = np.linalg.norm(moves[:, 0, 1] - value * (moves[:, 0, 0] + moves[:, 1, 1]) / 2) / (1 - value**2)
    return np.tanh(np.arctanh(value) + reach * error)


def _family_limits(
    fit: Generalised, parameter: Parameter, reach: Float[np.ndarray, " 2"]
) -> Float[np.ndarray, " 2"]:
    """The values of a family's parameter at these numbers of standard errors from its free form's estimate."""
    k = parameter.place
    if distribution.at_limit(fit, k):
        return np.full(2, np.nan)
    named = distribution.family_of(fit).named_parameters[k]
    with using(np):
        free = named.to_free(fit.parameters[k])
        slope = (named.from_free(free + WIDTH) - named.from_free(free - WIDTH)) / (2 * WIDTH)
        return named.from_free(free + reach * fit.errors[k] / slope)
