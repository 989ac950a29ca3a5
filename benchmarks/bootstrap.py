"""Seconds for the bootstrap test's 500 draws on sleepstudy, beside pbkrtest's: `python -m benchmarks.bootstrap`."""

import os
import shutil
import subprocess
import time
from pathlib import Path

from benchmarks import reference
from benchmarks.tables import markdown
from jaxslopes import anova, lmm

DRAWS = 500
LARGE = "Reaction ~ Days + (Days | Subject)"
SMALL = {
    "The fixed slope": "Reaction ~ 1 + (Days | Subject)",
    "The random slope": "Reaction ~ Days + (1 | Subject)",
    "The correlation": "Reaction ~ Days + (Days || Subject)",
}


def ours(small: str) -> list[float]:
    """The seconds, without the two fits, and the p-value."""
    models = [lmm(formula, reference.table("sleepstudy"), method="ml") for formula in (small, LARGE)]
    start = time.perf_counter()
    table = anova(*models, method="bootstrap", draws=DRAWS, progress=False)
    return [time.perf_counter() - start, table.p_value.iloc[1]]


def in_r(small: str, cores: int) -> list[float]:
    command = ["Rscript", Path(__file__).with_suffix(".R"), small, LARGE, str(DRAWS), str(cores)]
    return list(map(float, subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split()))


if __name__ == "__main__":
    rows = []
    for tested, small in SMALL.items():
        runs = {"jaxslopes": ours(small)}
        if shutil.which("Rscript"):
            runs |= {
                f"pbkrtest, `cl = {cores}`": in_r(small, cores) for cores in sorted({1, os.cpu_count() or 1})
            }
        rows += [
            {"Tested": tested, "Package": package, "Seconds": f"{seconds:.1f}", "p-value": f"{p:.3f}"}
            for package, (seconds, p) in runs.items()
        ]
    print(markdown(rows))
