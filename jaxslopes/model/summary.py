"""A fit as text, laid out as lme4 does."""

import html
import math

import numpy as np

from jaxslopes.model import reports
from jaxslopes.model.record import Record
from jaxslopes.text import align, printable

METHODS = {
    "reml": "REML",
    "ml": "maximum likelihood",
    "vem": "variational EM",
    "backfit": "backfitting with the method of moments",
}


class Summary(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def summarise(record: Record) -> Summary:
    facts, groups, squares = record.facts, record.blueprint.groups, reports.r_squared(record)
    exact = facts.log_likelihood is not None
    steps = f"{facts.iterations} " + (f"steps of the {facts.solver} solver" if exact else "sweeps")
    quantiles = [["Min", "1Q", "Median", "3Q", "Max"], [f"{value:.3f}" for value in facts.residual_quantiles]]
    sections = [
        [
            f"Linear mixed model fit by {METHODS[facts.method]}",
            f"Formula: {record.blueprint.formula}",
            *([f"Weights: {record.blueprint.weights}"] if record.blueprint.weights else []),
            f"Converged in {steps}" if facts.converged else f"NOT CONVERGED after {steps}",
        ],
        _likelihood(record),
        ["Scaled residuals:", *align(quantiles, left=0)],
        [
            "Random effects:",
            *_random(record),
            f"Rows: {facts.n_obs}; levels: "
            + ", ".join(f"{group.name} {len(group.levels[0])}" for group in groups),
        ],
        ["Fixed effects:", *_fixed(record)],
        [
            f"R-squared: marginal {squares['marginal']:.3f}, conditional {squares['conditional']:.3f}",
            *_notes(record),
        ],
    ]
    return Summary("\n\n".join("\n".join(map(printable, lines)) for lines in sections if lines))


def _likelihood(record: Record) -> list[str]:
    facts = record.facts
    if facts.log_likelihood is None:
        return []
    values = [*reports.criteria(record).values(), facts.log_likelihood]
    names = ["AIC", "BIC", "logLik", "REML criterion" if facts.method == "reml" else "deviance"]
    return align([names, [f"{value:.1f}" for value in (*values, -2 * facts.log_likelihood)]], left=0)


def _random(record: Record) -> list[str]:
    rows, sigma2 = [], record.facts.sigma2
    for group, part, random, place in reports.parts(record):
        covariance = random.covariance[place, place]
        deviations = np.sqrt(np.diag(covariance).clip(0))
        for i, name in enumerate(part.recipe.names):
            scales = [] if part.diagonal else deviations[i] * deviations[:i]
            correlations = [
                f"{covariance[i, j] / scale:.2f}" if scale else "." for j, scale in enumerate(scales)
            ]
            rows.append(
                [
                    "" if i else group.name,
                    name,
                    f"{covariance[i, i]:.5g}",
                    f"{deviations[i]:.5g}",
                    *correlations,
                ]
            )
    rows.append(["Residual", "", f"{sigma2:.5g}", f"{math.sqrt(sigma2):.5g}"])
    return align([["Groups", "Name", "Variance", "Std.Dev.", "Corr"][: max(map(len, rows))], *rows], left=2)


def _fixed(record: Record) -> list[str]:
    exact = record.facts.log_likelihood is not None
    rows = [
        ["", "Estimate", "Std. Error", *(["df", "t value", "Pr(>|t|)"] if exact else ["z value", "Pr(>|z|)"])]
    ]
    for name, row in reports.fixed_effects(record).iterrows():
        test = [
            *[f"{row.df:.1f}"] * exact,
            f"{row.statistic:.2f}",
            "<2e-16" if row.p_value < 2e-16 else f"{row.p_value:.3g}",
        ]
        rows.append([str(name), f"{row.estimate:.5g}", f"{row.std_error:.5g}", *test])
    return align(rows, left=1) if len(rows) > 1 else [" none"]


def _notes(record: Record) -> list[str]:
    facts, notes = record.facts, []
    if facts.log_likelihood_se:
        relative = reports.as_dict(record)["standard_errors_relative_mc_error"] or 0
        notes.append(
            f"Monte Carlo error: {facts.log_likelihood_se:.2g} in logLik, {relative:.2%} in standard errors"
        )
    if record.fixed.dropped.any():
        notes.append(
            "Dropped fixed columns: "
            + ", ".join(np.array(record.blueprint.fixed.names)[record.fixed.dropped])
        )
    for group, part, *_ in reports.parts(record):
        wide = [f.name for f in part.recipe.factors.values() if f.levels is not None or f.width > 1]
        if part.diagonal and wide:
            notes.append(
                f"The effects of {wide[0]} for {group.name} are uncorrelated, which lme4's || would not make them."
            )
    if facts.singular:
        notes.append("The fit is singular: a variance is zero or a correlation is perfect.")
    return notes
