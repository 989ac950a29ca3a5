"""A record's numbers as labelled tables and plain data."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxslopes.design.matrices.blueprint import Group, Part
from jaxslopes.errors import InputError
from jaxslopes.hypotheses import Sampling, p_values, quantile
from jaxslopes.model.record import distribution, row_variances, saved_sandwich, separation
from jaxslopes.model.record.parts import Random, Record, Training
from jaxslopes.model.reports.table import Table, noted


class Overdispersion(NamedTuple):
    ratio: float  # near 1 if the family is right
    statistic: float
    df: float
    p_value: float


def parts(record: Record) -> Iterator[tuple[Group, Part, Random, slice]]:
    """Each random term of the formula, with its place among its group's columns."""
    for group, random in zip(record.blueprint.groups, record.random, strict=True):
        start = 0
        for part in group.parts:
            yield group, part, random, slice(start, start + part.recipe.width)
            start += part.recipe.width


def fixed_effects(record: Record, level: float = 0.95, sampling: Sampling | None = None) -> Table:
    """The fixed effects with their tests and intervals.

    The degrees of freedom are Satterthwaite's, unless `sampling` has Kenward and Roger's.
    """
    fixed = record.fixed
    errors = fixed.standard_errors
    df = fixed.df
    if sampling and sampling.inflation is not None:
        errors, df = np.where(fixed.dropped, np.nan, sampling.errors(np.eye(len(df))))
    infinite = separation.infinite_effects(record)
    statistics = np.where(infinite, np.nan, fixed.beta / errors)
    margin = np.where(infinite, np.nan, quantile(level, df) * errors)
    columns = {"estimate": fixed.beta, "std_error": errors, "df": df, "statistic": statistics}
    columns |= {
        "p_value": p_values(statistics, df),
        "lower": fixed.beta - margin,
        "upper": fixed.beta + margin,
    }
    notes = [separation.note(record, "the effects with no statistic")] if infinite.any() else []
    return noted(columns, notes, index=record.blueprint.fixed.names)[~fixed.dropped]


def variance_components(record: Record) -> Table:
    """A row for each variance and covariance, with its standard error and its Monte Carlo error."""
    rows = list[tuple[Any, ...]]()
    facts = record.facts
    for group, part, random, place in parts(record):
        names = part.recipe.names
        covariance = random.covariance[place, place]
        noise = random.noise[place, place]
        errors = np.linalg.norm(
            (random.basis @ random.perturbations @ random.basis.T)[:, place, place], axis=0
        )
        deviations = np.sqrt(np.diag(covariance).clip(0))
        pairs = [] if part.diagonal else list(itertools.combinations(range(len(names)), 2))
        for i, j in [*((i, i) for i in range(len(names))), *pairs]:
            scale = deviations[i] * deviations[j]
            scaled = (
                deviations[i] if i == j else np.clip(covariance[i, j] / scale, -1, 1) if scale else np.nan
            )
            error = errors[i, j] if scale and len(random.perturbations) else np.nan
            rows.append(
                (
                    group.name,
                    names[i],
                    "" if i == j else names[j],
                    covariance[i, j],
                    scaled,
                    error,
                    noise[i, j],
                )
            )
    if not record.generalised:
        error = math.hypot(*facts.sigma2_perturbations) or np.nan
        rows.append(("Residual", "", "", facts.sigma2, math.sqrt(facts.sigma2), error, facts.sigma2_noise))
    return Table(
        rows, columns=["group", "column", "other", "estimate", "sd_or_corr", "std_error", "mc_error"]
    )


def ratios(record: Record, level: float) -> Table:
    """The exponentials of the fixed effects and of their intervals, named for what they are ratios of."""
    family = distribution.family_of(record.generalised)
    link = family.link if family else "identity"
    if family is None or link not in family.ratios:
        raise InputError(f"with the {link} link, a coefficient's exponential is no ratio; use fixef()")
    table = fixed_effects(record, level)
    with np.errstate(over="ignore"):
        bounds = np.exp(table[["estimate", "lower", "upper"]])
    bounds = bounds.rename(columns={"estimate": f"{family.ratios[link]}_ratio"})
    return bounds.assign(p_value=table["p_value"])


def thresholds(record: Record, level: float = 0.95) -> Table:
    """An ordinal model's thresholds, with Wald intervals."""
    if (fit := record.generalised) is None or not distribution.has_thresholds(fit):
        raise InputError("only an ordinal model has thresholds")
    values = np.array(fit.parameters)
    errors = np.array(fit.errors)
    infinite = bool(fit.separated) & (errors**2 > separation.RUN_OFF)
    margin = np.where(infinite, np.nan, quantile(level, np.inf) * errors)
    columns = {"estimate": values, "std_error": errors, "lower": values - margin, "upper": values + margin}
    return Table(columns, index=list(map("|".join, itertools.pairwise(fit.labels))))


def overdispersion(record: Record) -> Overdispersion | None:
    """Pearson's ratio and the test's p-value, or None if the response cannot show overdispersion."""
    if (fit := record.generalised) is None or not fit.residual_df > 0:
        return None
    return Overdispersion(
        fit.pearson / fit.residual_df, fit.pearson, fit.residual_df, fit.overdispersion_p_value
    )


def residuals(record: Record, training: Training, kind: str) -> np.ndarray:
    """The response or Pearson residuals of any model."""
    if fit := record.generalised:
        return distribution.residuals(fit, kind, training.y, training.predictor, training.weights)
    raw = training.y - training.predictor
    return raw if kind == "response" else raw / row_variances.fitted_deviations(record, training)


def ols_comparison(record: Record) -> Table:
    """What OLS would report for each fixed effect, and how far it would mislead."""
    if record.generalised:
        raise InputError("only a linear model can be compared with OLS")
    names = ["estimate", "std_error", "naivety", "inefficiency", "most_naive", "least_efficient"]
    table = Table(record.fixed.ols.T, index=record.blueprint.fixed.names, columns=names)[
        ~record.fixed.dropped
    ]
    if len(table):
        table.loc["(worst combination)", ["naivety", "inefficiency"]] = record.fixed.ols_worst
    return table


def r_squared(record: Record) -> dict[str, float]:
    """Nakagawa and Schielzeth's R², with Johnson's mean random variance for slopes.

    A term with a level for each row belongs to the residual.
    """
    facts = record.facts
    fit = record.generalised
    residual = fit.latent_variance if fit else facts.sigma2 * facts.mean_inverse_weight
    random = 0.0
    for each in record.random:
        variance = float(np.vdot(each.prior, each.second_moment))
        if len(each.effects) == facts.n_obs:
            residual += variance
        else:
            random += variance
    total = facts.fixed_variance + random + residual
    return {"marginal": facts.fixed_variance / total, "conditional": (facts.fixed_variance + random) / total}


def parameters(record: Record) -> int:
    """The number of parameters that the model estimates."""
    free = sum(size * (size + 1) // 2 for group in record.blueprint.groups for size in group.blocks)
    return (
        int(np.sum(~record.fixed.dropped))
        + free
        + (len(record.generalised.parameters) if record.generalised else 1)
    )


def criteria(record: Record) -> dict[str, float | None]:
    """AIC and BIC, which are None without a likelihood."""
    value = record.facts.log_likelihood
    penalties = {"aic": 2, "bic": math.log(record.facts.n_obs)}
    return {
        name: None if value is None else each * parameters(record) - 2 * value
        for name, each in penalties.items()
    }


def as_dict(record: Record) -> dict[str, Any]:
    """The result of `Model.to_dict`."""
    facts = record.facts
    fixed = fixed_effects(record)
    exact = facts.log_likelihood is not None
    kept = ~record.fixed.dropped
    noise = (record.fixed.noise[kept] / fixed["std_error"]).max() if kept.any() else 0.0
    random = [
        {
            "group": group.name,
            "columns": part.recipe.names,
            "covariance": each.covariance[place, place].tolist(),
        }
        for group, part, each, place in parts(record)
    ]
    plain = {
        "formula": record.blueprint.formula,
        "method": facts.method,
        "solver": facts.solver,
        "converged": facts.converged,
        "iterations": facts.iterations,
        "n_obs": facts.n_obs,
        "log_likelihood": facts.log_likelihood,
        "log_likelihood_se": facts.log_likelihood_se,
        **criteria(record),
        "sigma2": facts.sigma2,
        "singular": facts.singular,
        "fixed": fixed["estimate"].to_dict(),
        "standard_errors": fixed["std_error"].to_dict(),
        "standard_errors_relative_mc_error": float(noise),
        "satterthwaite_df": fixed["df"].to_dict() if exact else None,
        "random": random,
    }
    if sandwich := record.fixed.sandwich:
        plain |= {"satterthwaite_df": fixed["df"].to_dict(), "robust": saved_sandwich.header(sandwich)}
    if fit := record.generalised:
        del plain["sigma2"], plain["satterthwaite_df"]
        plain |= {"family": fit.family, "link": fit.link}
        plain |= distribution.parameters_by_name(fit)
        if distribution.has_thresholds(fit):
            plain["categories"] = fit.labels
        elif fit.labels:
            plain["failure"], plain["success"] = fit.labels
    return _for_json(plain)


def _for_json(value: Any) -> Any:
    """The value with None for each NaN or infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _for_json(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_for_json, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
