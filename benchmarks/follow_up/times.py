"""Seconds for an ANOVA table and for means with their contrasts, after a fit: `python -m benchmarks.follow_up.times`."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import designs, reference
from benchmarks.tables import markdown
from jaxslopes import lmm

INSTEVAL = "y ~ service * factor(lectage) + (1 | s) + (1 | d)"
STAGES = "Fit", "ANOVA table", "Means and all pairs"


def ours(formula: str, table: pd.DataFrame, factor: str) -> list[float]:
    times = [time.perf_counter()]
    model = lmm(formula, table)
    for calls in (
        [model.summary],
        [model.anova],
        [lambda: model.means(factor), lambda: model.contrasts(factor)],
    ):
        repr([call() for call in calls])
        times.append(time.perf_counter())
    return list(np.diff(times))


def in_r(table: pd.DataFrame) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "rows.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name("times.R"), INSTEVAL, path]
        return list(map(float, subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split()))


if __name__ == "__main__":
    ratings, (formula, large) = reference.table("insteval"), designs.model("paper", 10**6)
    f, g = np.random.default_rng(0).integers(0, [[4], [3]], (2, len(large)))
    runs = {("InstEval", "jaxslopes"): ours(INSTEVAL, ratings, "lectage")}
    if shutil.which("Rscript"):
        runs["InstEval", "lmerTest and emmeans"] = in_r(ratings)
    runs["`paper`, 10⁶ rows", "jaxslopes"] = ours(
        formula + " + factor(f) * factor(g)", large.assign(f=f, g=g), "f"
    )
    rows = [
        {"Data": data, "Package": package}
        | {stage: f"{each:.2g}" for stage, each in zip(STAGES, times, strict=True)}
        for (data, package), times in runs.items()
    ]
    print(markdown(rows))
