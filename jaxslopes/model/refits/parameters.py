"""The parameters that `confint` reports: standard deviations, correlations, σ or the shape, and fixed effects."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslopes.errors import InputError
from jaxslopes.hypotheses import quantile
from jaxslopes.model.record import Record


class Parameter(NamedTuple):
    name: str
    kind: Literal["sd", "cor", "sigma", "shape", "fixed"]
    group: int = 0
    columns: tuple[int, ...] = ()  # of the group, or of X

    def value(self, beta: Any, covariances: Sequence[Any], own: float) -> float:
        """`own` is σ, or the shape."""
        if self.kind not in ("sd", "cor"):
            return float(beta[self.columns[0]] if self.kind == "fixed" else own)
        block = np.asarray(covariances[self.group])[np.ix_(self.columns, self.columns)]
        scale = np.sqrt(np.diagonal(block).clip(0).prod())
        return float(scale if self.kind == "sd" else np.clip(block[0, 1] / scale, -1, 1) if scale else np.nan)


def parameters(record: Record, wanted: str | Sequence[str] | None) -> list[Parameter]:
    found, fit = [], record.generalised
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
    found += [] if fit else [Parameter("sigma", "sigma")]
    found += [Parameter("shape", "shape")] if fit and fit.family == "negative_binomial" else []
    fixed = enumerate(record.blueprint.fixed.names)
    found += [Parameter(name, "fixed", 0, (j,)) for j, name in fixed if not record.fixed.dropped[j]]
    names = [each.name for each in found]
    chosen = names if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    if unknown := [name for name in chosen if name not in names]:
        raise InputError(f"there is no parameter {unknown[0]!r}; the model has {'; '.join(names[:30])}")
    return [each for each in found if each.name in chosen]


def estimate(record: Record, parameter: Parameter) -> float:
    fit = record.generalised
    own = next(iter(fit.parameters), np.nan) if fit else record.facts.sigma2**0.5
    return parameter.value(record.fixed.beta, [random.covariance for random in record.random], own)


def wald_limits(record: Record, parameter: Parameter, level: float) -> Float[np.ndarray, " 2"]:
    """By the delta method, for the logarithm of a scale and Fisher's z of a correlation. NaN on a boundary."""
    value, signs, fit = estimate(record, parameter), np.array([-1, 1]), record.generalised
    if parameter.kind == "fixed":
        [j] = parameter.columns
        return value + signs * quantile(level, record.fixed.df[j]) * np.linalg.norm(record.fixed.root[:, j])
    reach, random = signs * quantile(level, np.inf), record.random[parameter.group]
    if (
        not len(random.perturbations)
        or not value
        or np.isnan(value)
        or (fit and fit.at_limit and parameter.kind == "shape")
    ):
        return np.full(2, np.nan)
    if parameter.kind in ("sigma", "shape"):
        error = (
            fit.errors[0] / value
            if fit
            else np.linalg.norm(record.facts.sigma2_perturbations) / (2 * value**2)
        )
        return value * np.exp(reach * error)
    block = np.ix_(parameter.columns, parameter.columns)
    variances = np.diagonal(random.covariance[block])
    moves = (random.basis @ random.perturbations @ random.basis.T)[:, *block] / np.sqrt(
        np.outer(variances, variances)
    )
    if parameter.kind == "sd":
        error = np.linalg.norm(moves) / 2
        return (
            value * np.exp(reach * error)
            if 1e-9 < error < 100 and value > 1e-8 * abs(random.basis[block]).max()
            else np.full(2, np.nan)
        )
    if abs(value) > 1 - 1e-6:
        return np.full(2, np.nan)
    error = np.linalg.norm(moves[:, 0, 1] - value * (moves[:, 0, 0] + moves[:, 1, 1]) / 2) / (1 - value**2)
    return np.tanh(np.arctanh(value) + reach * error)
