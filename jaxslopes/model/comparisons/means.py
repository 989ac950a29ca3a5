"""Estimated marginal means and their contrasts, as emmeans gives them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxslopes import multiplicity
from jaxslopes.design import limits
from jaxslopes.design.formula import syntax
from jaxslopes.design.matrices import grid
from jaxslopes.design.matrices.grid import Axis, Cells
from jaxslopes.design.tables import levels
from jaxslopes.errors import InputError
from jaxslopes.hypotheses import Sampling, quantile
from jaxslopes.model.comparisons.sampling import broken_aliases, too_old, with_intercept
from jaxslopes.model.record import distribution
from jaxslopes.model.record.parts import Record
from jaxslopes.model.reports.table import Table, noted
from jaxslopes.sparsity import product

Names = str | Sequence[str] | None
MAX_CONTRASTS = 20_000
AS_FACTOR = "If it codes categories, write factor({}) in the formula"


class Request(NamedTuple):
    """The arguments that `means` and `contrasts` share."""

    factors: Names
    by: Names
    at: Mapping[str, Any] | None
    slope: str | None
    level: float
    scale: str


class Means(NamedTuple):
    """The grid of marginal means that a request asks for."""

    cells: Cells
    factors: list[str]
    by: list[str]
    size: int  # of each group that `by` makes
    notes: list[str]


def means(record: Record, sampling: Sampling, request: Request) -> Table:
    """The marginal means, with their standard errors and intervals."""
    found = _on_grid(record, request)
    fit = record.generalised
    estimate, error, df = _estimates(record, sampling, found.cells.X, found.cells.offset)
    reach = quantile(request.level, df) * error
    columns = {
        "estimate": estimate,
        "std_error": error,
        "df": df,
        "lower": estimate - reach,
        "upper": estimate + reach,
    }
    if fit and request.scale == "response":
        columns |= distribution.on_response_scale(fit, estimate, error, reach)
    elif _scale(record) and request.scale == "response":
        columns = _exponentiated(columns)
    return _labelled(found.cells.labels, columns, found.notes)


def contrasts(
    record: Record, sampling: Sampling, request: Request, control: Any, custom: Any, adjust: str | None
) -> Table:
    """Contrasts of the marginal means within each group of `by`, with adjusted tests and intervals."""
    found = _on_grid(record, request)
    family = distribution.family_of(record.generalised)
    ratios = bool(_scale(record)) and request.scale == "response"
    if family and ratios and family.link not in family.ratios:
        raise InputError(f'with the {family.link} link a contrast is no ratio; use scale="link"')
    adjust = adjust.lower() if isinstance(adjust, str) else adjust
    if adjust is not None and adjust not in multiplicity.ADJUSTMENTS:
        raise InputError(f"adjust must be one of {', '.join(multiplicity.ADJUSTMENTS)}, not {adjust!r}")
    names, weights, usual = _weights(found, control, custom, " / " if ratios else " - ")
    kind = "sidak" if adjust == "tukey" != usual else adjust or usual
    quantile(request.level, 1)

    parts = []
    size = found.size
    count = len(names)
    for start in range(0, len(found.cells.X), size):
        X = found.cells.X[start : start + size]
        offset = found.cells.offset[start : start + size]
        combined = product(weights, X)
        combined = np.where(abs(combined) > 1e-13 * product(abs(weights), abs(X)), combined, 0)
        estimate, error, df = _estimates(record, sampling, combined, weights @ offset)
        known = error > 0
        statistic, p, reach = np.full((3, count), np.nan)
        statistic[known] = estimate[known] / error[known]
        if known.any():
            p[known] = multiplicity.adjusted(kind, statistic[known], df[known], count)
            reach[known] = multiplicity.critical(kind, request.level, df[known], count) * error[known]
        parts.append([estimate, error, df, statistic, p, estimate - reach, estimate + reach])
    keys = "estimate", "std_error", "df", "statistic", "p_value", "lower", "upper"
    columns = dict(zip(keys, np.hstack(parts), strict=True))
    if ratios:
        columns = _exponentiated(columns)
        quantity = family.ratios[family.link] if family else "geometric mean"
        found.notes.insert(0, f"Each estimate is a ratio of {quantity.removesuffix('s')}s.")
    labels = (
        found.cells.labels[found.by]
        .iloc[np.arange(len(parts)).repeat(len(names)) * size]
        .reset_index(drop=True)
    )
    labels.insert(0, "contrast", names * len(parts), allow_duplicates=True)
    adjustment = {
        "holm": "P-values have the Holm adjustment, and intervals have the Bonferroni adjustment",
        "fdr": "P-values control the false discovery rate, and intervals have the Bonferroni adjustment",
    }.get(kind, f"P-values and intervals have the {kind.title()} adjustment")
    adjustment += ", within each group." if found.by else "."
    return _labelled(labels, columns, found.notes + [adjustment] * (kind != "none" and len(names) > 1))


def _exponentiated(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The columns taken back from the log scale, with standard errors by the delta method."""
    back = {key: np.exp(columns[key]) for key in ("estimate", "lower", "upper")}
    return columns | back | {"std_error": columns["std_error"] * back["estimate"]}


def _on_grid(record: Record, request: Request) -> Means:
    """Checks a request, and finds each mean's row of X and the notes that go under its table."""
    blueprint = record.blueprint
    fit = record.generalised
    if blueprint.axes is None:
        raise too_old("marginal means")
    if request.scale not in ("link", "response") or not isinstance(request.at, Mapping | None):
        raise InputError('scale must be "link" or "response", and at a dict such as {"x": [1, 2]}')
    scale = _scale(record)
    if (
        request.scale == "response"
        and scale
        and (request.slope or not (scale == "log" or (fit and not distribution.has_thresholds(fit))))
    ):
        raise InputError(
            f"{'slopes' if request.slope else 'these means'} are given only on the {scale} scale; leave out scale="
        )
    factors, by, fixed = (_columns(record, each) for each in (*request[:2], [*(request.at or ())]))
    calls = [
        f.text
        for f in blueprint.fixed.factors.values()
        if f.text == f.name and f.levels is None and not f.width
    ]
    slopes = [request.slope] if request.slope in calls else _columns(record, request.slope)
    axes = grid.with_values(blueprint.axes, dict(zip(fixed, (request.at or {}).values(), strict=True)))
    if len(names := factors + by) > len(set(names)):
        raise InputError("a factor is named twice")
    if slopes and (len(slopes) > 1 or (slopes[0] in axes and not axes[slopes[0]].limits)):
        raise InputError(f"slope must name one covariate, and not a category: {request.slope!r}")
    cells = grid.marginal(blueprint.fixed, blueprint.offsets, axes, names, next(iter(slopes), None))
    notes = [f"Slopes in {name}." for name in slopes] + _held(
        {k: v for k, v in axes.items() if k in blueprint.covariates([]) and k not in names + slopes}
    )
    at_mean = [name for name in names if name not in fixed and axes[name].is_held]
    notes += [f"{name} is numeric, so it is held at its mean. {AS_FACTOR.format(name)}." for name in at_mean]
    if scale:
        notes.append(
            f"On the {scale} scale."
            if request.scale == "link"
            else f"Averaged and tested on the {scale} scale."
        )
    return Means(cells, factors, by, int(np.prod([len(axes[name].values) for name in factors])), notes)


def _scale(record: Record) -> str | None:
    """The name of the scale that the model is linear on: the link, or the response's own transformation."""
    if fit := record.generalised:
        return "latent" if distribution.has_thresholds(fit) else fit.link
    response = syntax.parse(record.blueprint.response).unwrapped()
    if response.kind in ("name", "number"):
        return None
    return (
        "log"
        if response.symbol == "log" and [each.kind for each in response.arguments] == ["name"]
        else response.text
    )


def _columns(record: Record, names: Names) -> list[str]:
    """Columns of the table, from their own names or from a factor's, such as `factor(dose)`."""
    blueprint = record.blueprint
    known = {
        f.name: f.reads[0]
        for f in blueprint.fixed.factors.values()
        if len(set(f.reads)) == 1 and f.levels is not None
    }
    known |= {name: name for name in blueprint.covariates([])}
    names = [] if names is None else list(names) if isinstance(names, list | tuple) else [names]  # type: ignore[list-item]
    if unknown := [name for name in names if not isinstance(name, str) or name not in known]:
        raise InputError(
            f"the fixed terms use no column {unknown[0]!r}; they use {', '.join(blueprint.covariates([]) or ['none'])}. "
            "Name the columns themselves, and give several as a list"
        )
    return [known[name] for name in names]


def _held(axes: dict[str, Axis]) -> list[str]:
    """The notes that say which variables are averaged over, and at what values the others are held."""
    over = [name for name, axis in axes.items() if len(axis.values) > 1]
    # The mean of a centred covariate is zero but for rounding.
    zero = {
        name
        for name, axis in axes.items()
        if axis.limits and abs(axis.values[0]) < 1e-12 * np.ptp(axis.limits)
    }
    at = [
        f"{name} = {0 if name in zero else _text(axis.values[0])}"
        for name, axis in axes.items()
        if len(axis.values) == 1
    ]
    return [
        f"{words} {', '.join(each)}." for words, each in (("Averaged equally over", over), ("At", at)) if each
    ]


def _text(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else levels.label(value)


def _estimates(
    record: Record, sampling: Sampling, X: Float[np.ndarray, "rows p"], offset: np.ndarray
) -> list[Float[np.ndarray, " rows"]]:
    """Each row's estimate, standard error and degrees of freedom, or NaN where the data do not determine it."""
    sampling = with_intercept(record, sampling)
    broken = broken_aliases(record, X).any(axis=1)
    return [np.where(broken, np.nan, each) for each in (X @ sampling.beta + offset, *sampling.errors(X))]


def _weights(found: Means, control: Any, custom: Any, sign: str) -> tuple[list[str], np.ndarray, str]:
    """The contrasts' names, their weights on one group's means, and the usual adjustment for them."""
    labels = found.cells.labels[found.factors][: found.size]
    size = found.size
    if size < 2:
        name = next(iter(found.factors), "x")
        raise InputError(
            f"contrasts need two or more means. A numeric column has one, unless at= gives it more values. {AS_FACTOR.format(name)}"
        )
    if control is not None and custom is not None:
        raise InputError("give control or custom, and not both")
    if custom is not None:
        try:
            weights = np.array([np.asarray(each, float).reshape(size) for each in custom.values()]).reshape(
                -1, size
            )
        except (AttributeError, TypeError, ValueError):
            weights = np.zeros((0, size))
        if not (len(weights) and np.isfinite(weights).all() and weights.any(axis=1).all()):
            raise InputError(
                f"custom must map each name to {size} numbers, not all zero: one for each row of means()"
            )
        return list(map(str, custom)), weights, "none"
    prefixes = [name * (labels[name].dtype.kind in "iuf") for name in labels]
    cells = [
        " ".join(p + _text(v) for p, v in zip(prefixes, row, strict=True)) for row in labels.itertuples(False)
    ]
    cells = [f"({cell})" if re.search(r"[-+*/]", cell) else cell for cell in cells]
    if control is None:
        limits.enforce(
            size * (size - 1) // 2, MAX_CONTRASTS, "the number of pairs", "use by=, at= or control="
        )
        first, second = np.triu_indices(size, 1)
    else:
        wanted = list(control) if isinstance(control, list | tuple) else [control]
        found_at = [-1]
        if len(wanted) == len(found.factors):
            found_at = list(
                levels.find_combinations(
                    [pd.Index(labels[n]) for n in labels], [pd.Series([w]) for w in wanted]
                )
            )
        if found_at[0] < 0:
            firsts = [labels[name].tolist()[0] for name in labels]
            example = firsts if len(firsts) > 1 else firsts[0]
            raise InputError(
                f"control must give a level of {' and of '.join(found.factors)}, such as {example!r}, not {control!r}"
            )
        first, second = np.delete(np.arange(size), found_at[0]), np.full(size - 1, found_at[0])
    names = [cells[i] + sign + cells[j] for i, j in zip(first, second, strict=True)]
    return names, np.eye(size)[first] - np.eye(size)[second], "tukey" if control is None else "dunnett"


def _labelled(labels: pd.DataFrame, columns: dict[str, np.ndarray], notes: list[str]) -> Table:
    """A table of the labels beside the numbers. A label gives way if its name clashes."""
    labels = labels.rename(columns=lambda name: f"{name} level" if name in columns else name)
    return noted(pd.concat([labels, pd.DataFrame(columns)], axis=1), notes)
