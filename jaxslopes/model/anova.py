"""Likelihood-ratio tests between fits."""

import itertools
import math
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

from jaxslopes.design.formula.syntax import spelling
from jaxslopes.engine.analysis import interruptible
from jaxslopes.errors import InputError, warn
from jaxslopes.model.comparisons import likelihood_ratio
from jaxslopes.model.methods.from_r import with_hints
from jaxslopes.model.model import Model
from jaxslopes.model.record import separation
from jaxslopes.model.record.parts import Record
from jaxslopes.model.refits import families, nesting
from jaxslopes.model.refits.bootstrap_ratio import bootstrap_test
from jaxslopes.model.refits.source import source
from jaxslopes.model.reports import estimates, robust
from jaxslopes.model.reports.progress import Progress
from jaxslopes.model.reports.table import Table, noted

NO_TEST = ("statistic", "mc_error", "df", "p_value")
DRAWS = 500


@with_hints
def anova(
    *models: Model,
    method: str = "chisq",
    draws: int | None = None,
    seed: int = 0,
    data: Any = None,
    progress: bool | None = None,
) -> Table:
    """Tests each model against the next smaller one, and warns if that one is not nested in it.

    The p-value allows for Monte Carlo error in the likelihoods. As in lme4, it is conservative where the smaller
    model sets a variance to zero; `Model.ranova` allows for that. It refuses fits to different rows, and REML fits
    with different fixed effects. Where neither distribution is a special case of the other, as with a hurdle and zero
    inflation, it gives AIC and BIC and no test, as it does for models with the same number of parameters. It refuses
    to compare densities with probabilities.

    Args:
        method: `"chisq"`, or `"bootstrap"` for the share of `draws` from the smaller model whose statistic is as
            large. That suits few levels, and a variance of zero. The column `draws` counts those that converged.
        draws: How many the bootstrap makes, which is 500 by default.
        seed: Fixes the draws.
        data: The table that was fitted. Only the bootstrap of a loaded model needs it.

    Examples:
        >>> full = model.update(method="ml")
        >>> jaxslopes.anova(full.update(". ~ . - Days"), full)["statistic"].round(2).iloc[1].item()
        23.54
    """
    if len(models) < 2 or not all(isinstance(model, Model) for model in models):
        raise InputError(
            "anova compares two or more models from lmm or glmm; for a test within one, use model.anova()"
        )
    if method not in ("chisq", "bootstrap"):
        raise InputError(f'method must be "chisq" or "bootstrap", not {method!r}')
    if draws is None:
        draws = DRAWS
    elif method != "bootstrap":
        raise InputError(f'draws is for the bootstrap; write method="bootstrap", draws={draws!r}')
    ordered = sorted(models, key=lambda model: estimates.parameters(model._record))
    records = [model._record for model in ordered]
    for first, other in itertools.combinations_with_replacement(records, 2):
        _check(first, other)
    if with_sandwich := [record for record in records if record.fixed.sandwich]:
        robust.warn_not_robust(with_sandwich[0], "a likelihood-ratio test", "test fixed effects with wald()")
    names = _names(records)
    rows = [
        {
            "parameters": estimates.parameters(record),
            **estimates.criteria(record),
            "log_likelihood": record.facts.log_likelihood,
        }
        for record in records
    ]
    notes = [note for record in records for note in _of_separation(record)]
    for k, (row, pair) in enumerate(zip(rows[1:], itertools.pairwise(ordered), strict=True)):
        small, large = (model._record for model in pair)
        statistic = 2 * ((large.facts.log_likelihood or 0) - (small.facts.log_likelihood or 0))
        noise = 2 * math.hypot(small.facts.log_likelihood_se or 0, large.facts.log_likelihood_se or 0)
        df = estimates.parameters(large) - estimates.parameters(small)
        if not families.is_nested(small, large):
            notes.append(
                f"The distribution of {names[k]} is no special case of that of {names[k + 1]}, so there is no "
                "test; compare them by AIC."
            )
            row |= dict.fromkeys(NO_TEST, math.nan)
            continue
        if not df:
            notes.append(
                f"{names[k]} and {names[k + 1]} have the same number of parameters, so there is no test; "
                "compare them by AIC or BIC."
            )
            if not (_is_plain(small) and _is_plain(large)):
                row |= dict.fromkeys(NO_TEST, math.nan)
                continue
        if large.blueprint.zero and not small.blueprint.zero and method == "chisq":
            notes.append(
                "To have no extra zeros is at the edge of zero inflation, so that test is conservative."
            )
        notes += _of_nesting(*pair, *names[k : k + 2]) if df else []
        if df and statistic < -4 * noise - 1e-3:
            warn(
                f"{names[k + 1]!r} fits worse than a smaller model, so they are probably not nested, or else it stopped on a lower peak"
            )
        row |= {
            "statistic": statistic,
            "mc_error": noise,
            "df": df,
            "p_value": likelihood_ratio.tail(statistic, df, noise) if df else math.nan,
        }
        if df and method == "bootstrap":
            with interruptible(), closing(watch := Progress(progress)):
                inner, outer = (source(each._record, each._training, data, "a bootstrap") for each in pair)
                row["p_value"], row["draws"], own = bootstrap_test(
                    inner, outer, statistic, draws, seed, watch
                )
            notes += [f"For {names[k + 1]}: " * (len(models) > 2) + note for note in own]
    table = noted(rows, notes, index=pd.Index(names, name="formula"))
    if "draws" in table:
        table["draws"] = table["draws"].astype("Int64")
    return table


def _is_plain(record: Record) -> bool:
    """Whether it has no structure and no further formula. As in lme4, two such fits always have a statistic."""
    blueprint = record.blueprint
    structured = any(part.keyword for group in blueprint.groups for part in group.parts)
    return not (structured or record.residual or record.hurdle or blueprint.submodels)


def _names(records: list[Record]) -> list[str]:
    """Each fit's formula, with its family and its other formulas where the fits differ in those."""
    kinds = [record.generalised.family if record.generalised else "gaussian" for record in records]
    options = [record.blueprint.residual_options | record.blueprint.family_options for record in records]
    differing = [key for key in options[0] if len({each[key] for each in options}) > 1]
    return [
        record.blueprint.formula
        + f" ({family})" * (len(set(kinds)) > 1)
        + "".join(f", {key} {own[key]}" for key in differing if own[key])
        for record, family, own in zip(records, kinds, options, strict=True)
    ]


def _of_separation(record: Record) -> list[str]:
    """A note if the fit's outcomes are separated. It warns if the likelihood had not reached its limit."""
    if not (causes := separation.causes(record)):
        return []
    formula = record.blueprint.formula
    if separation.short_of_limit(record):
        warn(
            f"the likelihood of {formula!r} was still rising as its estimates ran off, so the statistic is rough"
        )
    return [f"In {formula}, the outcomes are separated by {causes}, so its likelihood is a limit."]


def _of_nesting(small: Model, large: Model, inner: str, outer: str) -> list[str]:
    """A note if the first model is not nested in the second. It also warns, if the rows themselves show that."""
    found = nesting.lacking((small._record, small._training), (large._record, large._training))
    if not found.checked:
        return [
            f"Without the fits' table, it is not known whether {inner} is nested in {outer}, as the test needs."
        ]
    if not found.parts:
        return [
            "The table has changed since a fit, so only the formulas show these models to be nested."
        ] * found.changed
    reason = f"which cannot reproduce its {' or its '.join(found.parts)}"
    if not found.certain:
        return [
            f"By the formulas alone, {inner} is not nested in {outer}, {reason}. If so, the test does not apply."
        ]
    warn(f"{inner!r} is not nested in {outer!r}, {reason}, so the test does not apply; compare them by AIC")
    return [f"{inner} is not nested in {outer}, so that test does not apply."]


def _check(first: Record, other: Record) -> None:
    """Raises unless the two fits' likelihoods can be compared."""
    a, b = first.facts, other.facts
    families.require_comparable(first, other)
    if first.generalised and other.generalised:
        if a.method != b.method:
            raise InputError(
                f"the fits must all be by one method, not by {a.method} and {b.method}; "
                f'refit one with update(method="{b.method}")'
            )
    elif first.generalised or other.generalised:
        if "ml" not in (a.method, b.method):
            raise InputError('to compare a linear model with a generalised one, refit it with method="ml"')
    elif b.log_likelihood is None or a.method != b.method:
        raise InputError(
            f'the fits must all be by "ml" or all by "reml", not by {" and ".join(sorted({a.method, b.method}))}'
        )
    if not (b.converged or separation.causes(other)):
        raise InputError(
            f"the fit of {other.blueprint.formula!r} did not converge, so its likelihood means nothing"
        )
    # Fits that dropped different rows of one table can have the same responses by chance.
    one_table = a.table_rows == b.table_rows > a.n_obs
    digests = ({each.rows_digest} if one_table else {each.rows_digest, each.values_digest} for each in (a, b))
    if not set.intersection(*digests):
        if spelling(first.blueprint.response) != spelling(other.blueprint.response):
            raise InputError(
                f"the fits differ in their response: {first.blueprint.response} and {other.blueprint.response}"
            )
        raise InputError(
            f"the fits differ in their rows ({a.n_obs:,} and {b.n_obs:,}), the rows' order, the response or the weights; "
            "drop rows with missing values first, and fit each model to that table"
        )
    if a.method == "reml" and not np.allclose(a.fixed_digest, b.fixed_digest, rtol=0, atol=1e-6):
        raise InputError(
            'REML fits with different fixed effects cannot be compared; refit them with method="ml"'
        )
