"""How often a fit stops on the lower of two peaks, where a few levels hold most of the rows."""

import shutil
import subprocess
from collections.abc import Iterator
from itertools import islice

import numpy as np

from benchmarks.tables import markdown
from jaxslopes import lmm

TABLES = 400
SIZES = {
    "120, 80 and six of 1 to 3": [120, 80, 1, 1, 1, 2, 2, 3],
    "500 and twenty of 1": [500] + [1] * 20,
    "200, 200 and thirty of 1": [200, 200] + [1] * 30,
}
LMER = """
lines <- lapply(strsplit(readLines("stdin"), " "), as.numeric)
g <- lines[[1]]
for (y in lines[-1]) cat(format(c(logLik(suppressMessages(lme4::lmer(y ~ 1 + (1 | g))))), digits = 15), "")
"""


def profile(y: np.ndarray, g: np.ndarray, points: int) -> np.ndarray:
    """REML's log-likelihood for one factor and an intercept, in closed form on a grid of variance ratios."""
    sizes, ratios = np.bincount(g), np.append(0, np.logspace(-4, 3, points))[:, None]
    means, weights = np.bincount(g, y) / sizes, sizes / (1 + ratios * sizes)
    centre, df = (weights @ means / weights.sum(axis=1))[:, None], len(y) - 1
    squares = np.sum((y - means[g]) ** 2) + np.sum(weights * (means - centre) ** 2, axis=1)
    log_det = np.log1p(ratios * sizes).sum(axis=1) + np.log(weights.sum(axis=1))
    return -(df * (1 + np.log(2 * np.pi * squares / df)) + log_det) / 2


def with_two_peaks(g: np.ndarray) -> Iterator[np.ndarray]:
    """Responses. About one draw in thirty qualifies."""
    rng = np.random.default_rng(0)
    while True:
        y = rng.normal(0, rng.uniform(0.2, 1.5), g.max() + 1)[g] + rng.normal(size=len(g))
        rises = np.diff(profile(y, g, 100), prepend=-np.inf, append=-np.inf) > 0
        if np.sum(rises[:-1] & ~rises[1:]) > 1:
            yield y


def misses(name: str) -> dict[str, str]:
    g = np.repeat(np.arange(len(SIZES[name])), SIZES[name])
    ys = list(islice(with_two_peaks(g), TABLES))
    found = {"jaxslopes": [lmm("y ~ 1 + (1 | g)", {"y": y, "g": g}).log_likelihood for y in ys]}
    if shutil.which("Rscript"):
        text = "\n".join(" ".join(map(str, line)) for line in (g, *ys)) + "\n"
        done = subprocess.run(["Rscript", "-e", LMER], input=text, capture_output=True, text=True, check=True)
        found["lmer"] = list(map(float, done.stdout.split()))
    best = np.array([profile(y, g, 4000).max() for y in ys])
    return {"Rows in each level": name} | {
        key: str(np.sum(each < best - 1e-3)) for key, each in found.items()
    }


if __name__ == "__main__":
    print(markdown([misses(name) for name in SIZES]))
