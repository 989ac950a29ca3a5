"""A generalised model's response, given its linear predictor η: means, residuals and draws."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, overload

import numpy as np
from jaxtyping import Float

from jaxslopes.engine.analysis import Family, choose_family, using
from jaxslopes.model.record.parts import Generalised

Column = Float[np.ndarray, " rows"]
AtNodes = Float[np.ndarray, "nodes rows"]
NODES = 48


@overload
def family_of(fit: Generalised) -> Family: ...
@overload
def family_of(fit: None) -> None: ...
def family_of(fit: Generalised | None) -> Family | None:
    """The fit's family, with its link and its number of categories. None for a linear model."""
    if fit is None:
        return None
    family = choose_family(fit.family, fit.link)
    assert family
    return family.with_labels(len(fit.labels))


def has_thresholds(fit: Generalised | None) -> bool:
    return fit is not None and family_of(fit).has_thresholds


def has_trials(fit: Generalised | None) -> bool:
    return fit is not None and family_of(fit).has_trials


def parameters_by_name(fit: Generalised | None) -> dict[str, Any]:
    """The estimates of the family's own parameters."""
    return {} if fit is None else family_of(fit).by_name(fit.parameters)


def at_limit(fit: Generalised, k: int) -> bool:
    """Whether the rows cannot tell the family's named parameter k from its limit."""
    return fit.at_limit and bool(family_of(fit).named_parameters[k].at_limit)


@contextmanager
def _family(fit: Generalised) -> Iterator[tuple[Any, np.ndarray]]:
    """The family and its reported parameters, while its methods run on NumPy."""
    with using(np):
        yield family_of(fit), np.array(fit.parameters)


def category_values(fit: Generalised) -> Float[np.ndarray, " categories"]:
    """The number that stands for each ordinal category in a mean: its own, or else its rank."""
    return np.array(fit.values or range(1, len(fit.labels) + 1), float)


def as_numbers(fit: Generalised | None, y: Column) -> Column:
    """Responses on the scale of `mean`, where an ordinal category counts as its value."""
    return category_values(fit)[y.astype(int)] if fit and has_thresholds(fit) else y


def expected(fit: Generalised, eta: Column, variance: Column | None = None) -> Float[np.ndarray, " rows ..."]:
    """The mean, or each ordinal category's probability. With a `variance`, it is averaged over a normal η."""
    if variance is not None and family_of(fit).multiplicative:
        return expected(fit, eta + variance / 2)
    if variance is not None:
        nodes, masses = np.polynomial.hermite_e.hermegauss(NODES)
        parts = (
            mass * expected(fit, eta + x * np.sqrt(variance)) for x, mass in zip(nodes, masses, strict=True)
        )
        return sum(parts, np.zeros(())) / masses.sum()
    with _family(fit) as (family, parameters):
        return (family.probabilities if family.has_thresholds else family.mean)(eta, parameters)


def mean(fit: Generalised, eta: Column) -> Column:
    """The response's mean, as one number even if it is ordinal."""
    return expected(fit, eta) @ category_values(fit) if has_thresholds(fit) else expected(fit, eta)


def _variance(fit: Generalised, eta: Column, trials: Column) -> Column:
    """The response's variance, times the number of trials."""
    if has_thresholds(fit):
        probabilities = expected(fit, eta)
        values = category_values(fit)
        return np.sum(probabilities * (values - (probabilities @ values)[:, None]) ** 2, axis=1)
    with _family(fit) as (family, parameters):
        return family.variance(eta, trials, parameters)


def trials_or_ones(fit: Generalised, trials: Column | None, n: int) -> Column:
    """The trials as a family's methods take them."""
    return trials if has_trials(fit) and trials is not None else np.ones(n)


def cdf_step(fit: Generalised, y: Column, eta: Column, trials: Column) -> tuple[Column, Column]:
    """`P(Y < y)` and `P(Y ≤ y)`."""
    with _family(fit) as (family, parameters):
        return family.cdf_step(y, eta, trials, parameters)


def count_moments(fit: Generalised, eta: AtNodes, trials: Column) -> tuple[AtNodes, AtNodes]:
    """The mean and variance of a count, or of a number of successes."""
    with _family(fit) as (family, parameters):
        return trials * family.mean(eta, parameters), trials * family.variance(eta, trials, parameters)


def log_likelihood(fit: Generalised, y: Column, eta: AtNodes, trials: Column, change: Any = 1.0) -> AtNodes:
    """Of one copy of each row at each node, with the family's parameters multiplied by `change`."""
    with _family(fit) as (family, reported):
        parameters, shift = family.from_reported(reported * change)
        density = family.log_density(y[None], eta + shift, parameters._replace(trials=trials[None]))
        return trials * density + family.constant(y, trials, parameters._replace(trials=trials))


def residuals(fit: Generalised, kind: str, y: Column, eta: Column, weights: Column | None) -> Column:
    """Response or Pearson residuals."""
    trials = trials_or_ones(fit, weights, len(y))
    raw = as_numbers(fit, y) - mean(fit, eta)
    if kind == "response":
        return raw
    variance = np.maximum(_variance(fit, eta, trials), 1e-300)
    return raw * np.sqrt((1 if weights is None else weights) / variance)


def on_response_scale(fit: Generalised, eta: Column, error: Column, reach: Column) -> dict[str, Column]:
    """The mean, its standard error by the delta method, and the ends of an interval of this reach in η."""
    slope = (expected(fit, eta + 1e-4) - expected(fit, eta - 1e-4)) / 2e-4
    ends = {"lower": expected(fit, eta - reach), "upper": expected(fit, eta + reach)}
    return {"estimate": expected(fit, eta), "std_error": slope * error, **ends}


def draw_outcomes(fit: Generalised, eta: Column, trials: Column, rng: np.random.Generator) -> Column:
    """Random responses as the family draws them: successes if there are trials, and ordinal categories from 0."""
    with _family(fit) as (family, parameters):
        return family.draw(rng, eta, trials, parameters)


def draw(fit: Generalised, eta: Column, trials: Column, rng: np.random.Generator) -> Column:
    """Random responses as the table had them: successes only for `cbind`, and ordinal categories' values."""
    known = ~np.isnan(eta + trials)
    drawn = np.full(len(eta), np.nan)
    drawn[known] = as_numbers(fit, draw_outcomes(fit, eta[known], trials[known], rng))
    return drawn if fit.paired else drawn / trials


def parameters_in_order(family: Family, by_name: Any) -> list[float]:
    """A solution's `family_parameters` in the family's order, which JAX does not keep in a dict."""
    if family.has_thresholds:
        return np.asarray(by_name["thresholds"]).tolist()
    return [float(by_name[each.name]) for each in family.named_parameters]


def latent_variance(fit: Generalised, mean: float) -> float:
    """What stands for the residual variance on the scale of η, where the response has this mean."""
    with _family(fit) as (family, parameters):
        return family.latent_variance(mean, parameters)
