"""A generalised model's response, given its linear predictor η: means, residuals and draws."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxslopes.engine.analysis import Observed, choose_family, derivatives, using
from jaxslopes.model.record import Generalised

Column = Float[np.ndarray, " rows"]
NODES = 48


def family_of(fit: Generalised | None) -> Any:
    if fit is None:
        return None
    family = choose_family(fit.family, fit.link)
    assert family
    return family.with_labels(len(fit.labels))


@contextmanager
def _family(fit: Generalised) -> Iterator[tuple[Any, np.ndarray]]:
    with using(np):
        yield family_of(fit), np.array(fit.parameters)


def scores(fit: Generalised) -> Float[np.ndarray, " categories"]:
    """The number that stands for each ordinal category in a mean: its own, or else its rank."""
    return np.array(fit.values or range(1, len(fit.labels) + 1), float)


def expected(fit: Generalised, eta: Column, variance: Column | None = None) -> Float[np.ndarray, " rows ..."]:
    """The mean, or each ordinal category's probability. With a `variance`, it is averaged over a normal η."""
    if variance is not None and fit.link == "log":
        return expected(fit, eta + variance / 2)
    if variance is not None:
        nodes, masses = np.polynomial.hermite_e.hermegauss(NODES)
        parts = (
            mass * expected(fit, eta + x * np.sqrt(variance)) for x, mass in zip(nodes, masses, strict=True)
        )
        return sum(parts, np.zeros(())) / masses.sum()
    with _family(fit) as (family, parameters):
        return (
            family.probabilities(eta, parameters) if family.categories else family.moments(eta, parameters)[0]
        )


def moments(fit: Generalised, eta: Column) -> tuple[Column, Column]:
    """The mean, and the variance of one trial."""
    if fit.family == "ordinal":
        probabilities, values = expected(fit, eta), scores(fit)
        mean = probabilities @ values
        return mean, np.sum(probabilities * (values - mean[:, None]) ** 2, axis=1)
    with _family(fit) as (family, parameters):
        return family.moments(eta, parameters)


def residuals(
    fit: Generalised, kind: str, y: Column, eta: Column, weights: Column | None, seed: int = 0
) -> Column:
    """A quantile residual is Dunn and Smyth's: a normal quantile, drawn within the step that the response takes."""
    trials = weights if fit.family == "binomial" and weights is not None else np.ones(len(y))
    if kind == "quantile":
        with _family(fit) as (family, parameters):
            low, high = (family.cdf(np.round(y * trials) - step, eta, trials, parameters) for step in (1, 0))
        return special.ndtri(
            np.clip(low + np.random.default_rng(seed).random(len(y)) * (high - low), 1e-16, 1 - 1e-16)
        )
    mean, variance = moments(fit, eta)
    raw = (scores(fit)[y.astype(int)] if fit.family == "ordinal" else y) - mean
    if kind == "response":
        return raw
    return raw * np.sqrt((1 if weights is None else weights) / np.maximum(variance, 1e-300))


def on_response_scale(fit: Generalised, eta: Column, error: Column, reach: Column) -> dict[str, Column]:
    """The mean, its standard error by the delta method, and the ends of an interval of this reach in η."""
    slope = (expected(fit, eta + 1e-4) - expected(fit, eta - 1e-4)) / 2e-4
    ends = {"lower": expected(fit, eta - reach), "upper": expected(fit, eta + reach)}
    return {"estimate": expected(fit, eta), "std_error": slope * error, **ends}


def score(fit: Generalised, y: Any, eta: Any, weights: Any) -> tuple[Column, Column]:
    """The log-likelihood's first derivative in η, and its second negated."""
    with _family(fit) as (family, reported):
        parameters, shift = family.from_reported(reported)
        first, second, _ = derivatives(
            Observed(family, parameters, y, 0 * y + 1 if weights is None else weights), eta + shift
        )
        return np.asarray(first), np.maximum(second, 0)


def counts(fit: Generalised, eta: Column, trials: Column, rng: np.random.Generator) -> np.ndarray:
    """Random successes, counts, or ordinal categories from 0."""
    with _family(fit) as (family, parameters):
        return family.draw(rng, eta, trials, parameters)


def draw(fit: Generalised, eta: Column, trials: Column, rng: np.random.Generator) -> Column:
    """Successes for `cbind` and otherwise proportions; counts; or ordinal categories' `scores`."""
    known, drawn = ~np.isnan(eta + trials), np.full(len(eta), np.nan)
    values = counts(fit, eta[known], trials[known], rng)
    drawn[known] = scores(fit)[values] if fit.family == "ordinal" else values
    return drawn if fit.paired else drawn / trials


def latent_variance(fit: Generalised, mean: float) -> float:
    with _family(fit) as (family, parameters):
        return family.latent_variance(mean, parameters)
