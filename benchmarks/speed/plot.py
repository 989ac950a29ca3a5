"""Time against rows on log scales, with a panel for each workload that was run at several sizes."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

TITLES = {
    "paper": "Two crossed factors,\neach with four correlated effects",
    "diagonal": "Two crossed factors,\neach with four independent effects",
    "ratings": "Users and items of\nskewed popularity, with intercepts",
    "nested": "Pupils in classes in schools,\nwith intercepts",
    "clicks": "Binary clicks,\nwith crossed slopes",
}
NAMES = {"baseline": "the paper's algorithm in NumPy", "gpboost": "GPBoost"}


def plot(runs: dict[str, dict[str, Any]], path: Path) -> None:
    curves: dict[str, dict[str, list[tuple[float, float, bool]]]] = defaultdict(lambda: defaultdict(list))
    for name, run in runs.items():
        data, fitter = name.split(": ")
        if " " in data and ("sweeps" in run or "limit" in run):
            workload, rows = data.split()
            curves[workload][fitter].append((float(rows), run.get("limit") or run["seconds"], "limit" in run))
    panels = {w: {f: sorted(p) for f, p in lines.items() if len(p) > 1} for w, lines in curves.items()}
    panels = {workload: lines for workload, lines in panels.items() if lines}
    if not panels:
        return
    figure = Figure(figsize=(4.2 * len(panels), 4.2), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    colours = list(dict.fromkeys(fitter for lines in panels.values() for fitter in lines))
    for axis, (workload, lines) in zip(axes, panels.items(), strict=True):
        for fitter, points in lines.items():
            colour, ours = (
                f"C{colours.index(fitter)}",
                fitter.split(",")[0] in ("vem", "ml", "reml", "lmm", "ep", "laplace"),
            )
            rows, seconds, _ = zip(*points, strict=True)
            axis.loglog(
                rows,
                seconds,
                "o-" if ours else "s--",
                color=colour,
                markersize=4,
                label=f"jaxslopes {fitter}" if ours else NAMES.get(fitter, fitter),
            )
            for x, y, stopped in points:
                if stopped:
                    axis.annotate(
                        "stopped", (x, y), (5, 0), textcoords="offset points", color=colour, va="center"
                    )
        axis.set(title=TITLES.get(workload, workload), xlabel="Rows")
        axis.grid(alpha=0.25)
        axis.legend(frameon=False, loc="upper left", fontsize=9)
    first = any("way" in run for run in runs.values())
    axes[0].set_ylabel(
        "Seconds for a first call, with its summary" if first else "Seconds, without compilation"
    )
    figure.savefig(path, dpi=110)
