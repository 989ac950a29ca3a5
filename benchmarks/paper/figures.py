"""One design's means against the rows, on log scales."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.paper.comparison import AUTHORS, COLUMNS, finite

PANELS = {
    "seconds": "Seconds a fit",
    "sweeps": "Sweeps",
    "beta": r"Squared error of $\hat\beta$",
    "sigma2": r"Absolute error of $\hat\sigma^2$",
    "kl_a": r"KL error of $\hat\Sigma_a$",
    "kl_b": r"KL error of $\hat\Sigma_b$",
    "frobenius_a": r"Frobenius error of $\hat\Sigma_a$",
    "frobenius_b": r"Frobenius error of $\hat\Sigma_b$",
}
STYLES = {
    "backfitting": ("#e69f00", ":"),
    "variational EM": ("#56b4e9", ":"),
    "clubbed backfitting": ("#d55e00", "-"),
    "clubbed EM": ("#0072b2", "-"),
    "vem": ("#009e73", "--"),
    "ml": ("#000000", "-."),
}


def plot(results: pd.DataFrame, path: Path) -> None:
    design, figure = results.design.iloc[0], Figure(figsize=(9.5, 12), layout="constrained")
    known = [key for key in AUTHORS.index if key[0] == design and key[1] in set(results.rows)]
    for axis, (measure, title) in zip(figure.subplots(4, 2, sharex=True).flat, PANELS.items(), strict=True):
        for algorithm, runs in results.groupby("algorithm", sort=False):
            colour, line = STYLES[algorithm]
            means = runs.groupby("rows")[measure].agg(lambda values: finite(values).mean())
            axis.loglog(means, color=colour, linestyle=line, marker=".", label=algorithm)
            if column := COLUMNS.get(algorithm, {}).get(measure):
                theirs = AUTHORS.loc[known, column].droplevel("workload")
                axis.plot(theirs, "o", color=colour, fillstyle="none", markersize=8)
        axis.set_title(title, size=11)
        axis.grid(alpha=0.25)
    if known:
        figure.axes[0].plot([], "o", color="grey", fillstyle="none", label="the authors' mean")
    figure.supxlabel("Rows", size=11)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=4,
        frameon=False,
        title=f"The {design} design",
    )
    figure.savefig(path, dpi=80)
