"""Pictures of a fit. Each stays quick and legible however many rows or levels there are."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from jaxslopes.design.levels import label
from jaxslopes.errors import InputError
from jaxslopes.model import reports
from jaxslopes.model.record import Record, Training
from jaxslopes.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#1f6fb2", "#d9650f", "#777777"
COLOURS = BLUE, ORANGE, "#2a9d6f", "#8e5bb5", "#c23b5a", "#8a6d3b", "#1aa3b8", GREY
NAMED_LEVELS, DRAWN_LEVELS, DRAWN_LINES, DRAWN_POINTS, NAMED_COLUMNS = 40, 150, 100, 3000, 40
REACH = float(special.ndtri(0.975))


def draw(record: Record, kind: str, group: str | None, column: str | None) -> "Figure":
    """Any plot that needs no training rows."""
    if kind in ("convergence", "ols"):
        return convergence(record) if kind == "convergence" else ols(record)
    if kind not in ("effects", "lines"):
        raise InputError(
            f'kind must be "effects", "lines", "means", "residuals", "convergence" or "ols", not {kind!r}'
        )

    def suits(name: str) -> bool:
        return name == column if column else kind == "effects" or name != "Intercept"

    first = next((k for k, each in enumerate(record.blueprint.groups) if any(map(suits, each.columns))), 0)
    k = first if group is None else record.blueprint.position(group)
    return effects(record, k, column) if kind == "effects" else lines(record, k, column)


def effects(record: Record, k: int, column: str | None) -> "Figure":
    """Each level's effect with its 95% interval, in order. Past 150 levels, the intervals become a band."""
    group, random = record.blueprint.groups[k], record.random[k]
    chosen = range(len(group.columns)) if column is None else [_position(group.columns, column, group.name)]
    count, named = len(random.effects), len(random.effects) <= NAMED_LEVELS
    figure, axes = _panels(len(chosen), height=max(3.2, 0.17 * count + 1) if named else 3.6)
    for j, panel in zip(chosen, axes, strict=True):
        order = np.argsort(random.effects[:, j])
        centre, margin = random.effects[order, j], REACH * np.sqrt(random.variances[order, j, j].clip(0))
        ranks = np.arange(1, count + 1)
        if count <= DRAWN_LEVELS:
            panel.hlines(ranks, centre - margin, centre + margin, color=BLUE, alpha=0.5, linewidth=1)
            panel.plot(centre, ranks, "o", color=BLUE, markersize=4 if named else 2)
        else:
            bins = np.array_split(np.arange(count), min(count // 10, DRAWN_LEVELS))
            middles, margins = (
                np.array([np.median(each[rows]) for rows in bins]) for each in (centre, margin)
            )
            heights = [rows.mean() + 1 for rows in bins]
            panel.fill_betweenx(
                heights, middles - margins, middles + margins, color=BLUE, alpha=0.25, linewidth=0
            )
            shown = _thinned(count)
            panel.plot(centre[shown], ranks[shown], color=BLUE)
        if named:
            panel.set_yticks(
                ranks, [_text(":".join(label(each[i]) for each in group.levels)) for i in order], size=8
            )
        panel.axvline(0, color=GREY, linewidth=0.8)
        panel.set(xlabel=_text(group.columns[j]), ylabel=_text(group.name) + ("" if named else ", by rank"))
    figure.suptitle(
        "Effects with " + ("95% intervals" if count <= DRAWN_LEVELS else "the median 95% interval")
    )
    return figure


def lines(record: Record, k: int, column: str | None) -> "Figure":
    """Levels' lines around the fixed line, over the range of one column, with the others at their means."""
    group, random, names = record.blueprint.groups[k], record.random[k], record.blueprint.fixed.names
    slopes = [name for name in group.columns if name != "Intercept"]
    if not slopes and column is None:
        raise InputError(f'{group.name} has no random slope to draw; try plot("effects")')
    j = _position(group.columns, column or slopes[0], group.name)
    x, means = random.extent[[0, 2], j], random.extent[1]
    slope = dict(zip(record.blueprint.fixed.keys, record.fixed.beta, strict=True)).get(group.keys[j], 0)
    fixed = record.fixed.means @ record.fixed.beta + slope * (x - means[j])
    shown = np.random.default_rng(0).permutation(len(random.effects))[:DRAWN_LINES]
    own = random.effects[shown] @ means - random.effects[shown, j] * means[j]

    figure, [panel] = _panels(1, width=6, height=4)
    drawn = panel.plot(
        x, fixed[:, None] + own + np.outer(x, random.effects[shown, j]), color=BLUE, alpha=0.3, linewidth=1
    )
    sample = f" ({len(shown)} of {len(random.effects):,})" * (len(shown) < len(random.effects))
    panel.legend(
        [*panel.plot(x, fixed, color=ORANGE, linewidth=3), drawn[0]],
        ["fixed", f"each {_text(group.name)}{sample}"],
    )
    scale = f", on the {record.generalised.link} scale" if record.generalised else ""
    panel.set(
        xlabel=_text(group.columns[j]), ylabel=_text(record.blueprint.formula.split("~")[0].strip()) + scale
    )
    if len(names) > 2 or len(group.columns) > 2:
        panel.set_title("Other columns are at their means", size=10)
    return figure


def means(record: Record, table: pd.DataFrame, slope: str | None, scale: str | None) -> "Figure":
    """The first factor runs along the axis, and there is a line for each combination of the others."""
    if table.shape[1] == 5:
        raise InputError('name the factor whose means to draw, as in plot("means", column="f")')
    first, *others = table.columns[:-5]
    groups = list(table.groupby(others, sort=False)) if others else [((), table)]
    figure, [panel] = _panels(1, width=max(5.5, 0.3 * len(groups[0][1])), height=4)
    for i, (key, rows) in enumerate(groups):
        x = np.arange(len(rows)) + (i - (len(groups) - 1) / 2) * min(0.08, 0.5 / len(groups))
        reach, name = (
            abs(rows[["lower", "upper"]].to_numpy().T - rows.estimate.to_numpy()),
            ", ".join(map(label, key)),
        )
        panel.errorbar(
            x,
            rows.estimate,
            reach,
            fmt="o-",
            color=COLOURS[i % len(COLOURS)],
            linewidth=1.2,
            label=_text(name),
        )
    ticks = [_text(f"{each:.4g}" if isinstance(each, float) else label(each)) for each in groups[0][1][first]]
    crowded = sum(map(len, ticks)) > 50
    panel.set_xticks(range(len(ticks)), ticks, rotation=40 * crowded, ha="right" if crowded else "center")
    what = _response(record, scale != "response")
    panel.set(
        xlabel=_text(first),
        ylabel=f"slope of {what} in {_text(slope)}" if slope else what,
        xlim=(-0.5, len(ticks) - 0.5),
    )
    panel.set_title("Marginal means, with confidence intervals", size=11)
    if others:
        figure.legend(title=_text(", ".join(others)), frameon=False, loc="outside right center")
    return figure


def _response(record: Record, on_link: bool) -> str:
    fit = record.generalised
    return _text(record.blueprint.response.strip("`")) + (
        f", on the {fit.link} scale" if fit and on_link else ""
    )


def residuals(record: Record, training: Training) -> "Figure":
    """A discrete response's are quantile residuals, since any other kind falls in bands."""
    scaled, n = reports.residuals(record, training, "quantile"), len(training.y)
    x, y = ("linear predictor", "quantile residual") if record.generalised else ("fitted", "scaled residual")
    figure, (against, quantiles) = _panels(2, width=4.4)
    if n <= DRAWN_POINTS:
        against.plot(training.predictor, scaled, "o", color=BLUE, alpha=0.5, markersize=3)
    else:
        counts, *edges = np.histogram2d(training.predictor, scaled, bins=80)
        mesh = against.pcolormesh(*edges, np.ma.masked_equal(counts.T, 0), norm="log", cmap="viridis")
        figure.colorbar(mesh, label="rows")
    against.axhline(0, color=GREY, linewidth=0.8)
    against.set(xlabel=x, ylabel=y)
    shown = _thinned(n)
    quantiles.plot(special.ndtri((shown + 0.5) / n), np.sort(scaled)[shown], "o", color=BLUE, markersize=2.5)
    quantiles.axline((0, 0), slope=scaled.std(), color=GREY, linewidth=0.8)
    quantiles.set(xlabel="normal quantile", ylabel=y)
    return figure


def convergence(record: Record) -> "Figure":
    changes, exact = np.array(record.facts.changes), record.facts.log_likelihood is not None
    figure, [panel] = _panels(1, width=5.5)
    panel.semilogy(np.arange(1, len(changes) + 1), np.maximum(changes, 1e-16), "o-", color=BLUE, markersize=4)
    panel.set(
        xlabel="step" if exact and not record.generalised else "sweep",
        ylabel="estimated distance from the optimum",
        xlim=(0, len(changes) + 1),
    )
    panel.set_title("Converged" if record.facts.converged else "Not converged")
    panel.xaxis.get_major_locator().set_params(integer=True)
    return figure


def ols(record: Record) -> "Figure":
    table = reports.ols_comparison(record)
    if table.empty:
        raise InputError("the model has no fixed effects to compare with OLS")
    if len(table) > NAMED_COLUMNS:
        table = table.nlargest(NAMED_COLUMNS, "naivety")[::-1]
    figure, axes = _panels(2, width=4.4, height=0.22 * len(table) + 1.6, sharey=True)
    titles = {"naivety": "over what it reports", "inefficiency": "over the mixed model's"}
    for (name, title), panel in zip(titles.items(), axes, strict=True):
        rows, colours = -np.arange(len(table)), [BLUE] * (len(table) - 1) + [ORANGE]
        panel.hlines(rows, 1, table[name], color=colours, linewidth=1)
        panel.scatter(table[name], rows, color=colours)
        panel.axvline(1, color=GREY, linewidth=0.8)
        panel.set(title=name.title(), xlabel=f"OLS's true variance {title}", ylim=(rows[-1] - 0.6, 0.6))
        panel.set_xscale("log" if table[name].max() > 20 else "linear")
        panel.set_xlim(min(table[name].min(), 1) / 1.25, max(table[name].max(), 1) * 1.25)
        panel.set_yticks(rows, list(map(_text, table.index)))
    return figure


def _panels(
    count: int, width: float = 3.8, height: float = 3.6, **options: Any
) -> tuple["Figure", list[Any]]:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            'plots need matplotlib: pip install matplotlib, or install jaxslopes with its "plot" extra'
        ) from None
    columns = min(count, 4)
    rows = -(-count // columns)
    size = max(width * columns, 5), height * rows
    figure, grid = pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **options
    )
    for panel in grid.flat:
        panel.spines[["top", "right"]].set_visible(False)
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def _thinned(count: int) -> np.ndarray:
    """Ranks that keep the whole of both tails."""
    spaced = special.ndtr(np.linspace(-6, 6, DRAWN_POINTS)) * (count - 1)
    return np.arange(count) if count <= DRAWN_POINTS else np.unique(spaced.round().astype(int))


def _position(columns: list[str], column: str, group: str) -> int:
    if column not in columns:
        raise InputError(f"{group} has no random column {column!r}; it has {', '.join(columns)}")
    return columns.index(column)


def _text(name: str) -> str:
    """Short, printable, and never read as mathematics."""
    name = printable(name)
    return (name if len(name) <= 40 else name[:37] + "...").replace("$", r"\$")
