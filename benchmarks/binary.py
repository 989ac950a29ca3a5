"""Each method's bias, and its intervals' coverage, on simulated binary data: `python -m benchmarks.binary [FITS]`."""

import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks.tables import markdown
from jaxslopes import FitWarning, glmm

BETA, COVARIANCE = np.array([-0.5, 0.8, 0.4]), np.array([[1.0, 0.2], [0.2, 0.5]])
CROSSED = "y ~ x + z + (1 + x | user) + (1 + x | item)"
# The formula, the users, the rows of each, and the multiple of COVARIANCE that their effects have.
DESIGNS = {
    "100 users × 30 items, 8 rows a user": (CROSSED, 100, 8, 1.0),
    "200 users, 3 rows each, variance 4": ("y ~ x + z + (1 | user)", 200, 3, 4.0),
}
ITEMS = 30


def replicate(design: str, method: str, seed: int) -> np.ndarray:
    """Whether it converged; β̂ and the variances over their true values; and whether each interval covers."""
    (formula, users, each, scale), rng = DESIGNS[design], np.random.default_rng(seed)
    user = np.arange(users * each) // each
    item, x = rng.permutation(np.arange(len(user)) % ITEMS), rng.normal(size=len(user))
    z, crossed = rng.normal(size=ITEMS)[item], formula == CROSSED
    covariances = [scale * COVARIANCE, COVARIANCE / 2] if crossed else [scale * COVARIANCE[:1, :1]]
    X = np.column_stack([np.ones(len(x)), x, z])
    eta = X @ BETA
    for ids, covariance in zip((user, item), covariances, strict=False):
        effects = rng.multivariate_normal(np.zeros(len(covariance)), covariance, ids.max() + 1)
        eta += np.sum(effects[ids] * X[:, : len(covariance)], axis=1)
    table = {"y": eta + rng.logistic(size=len(x)) > 0, "x": x, "z": z, "user": user, "item": item}
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        model = glmm(formula, table, method=method)
    fixed, variances = model.fixef(), model.varcorr().query("other == ''").estimate
    ratios = fixed.estimate / BETA, variances / np.hstack(list(map(np.diag, covariances)))
    return np.hstack([model.converged, (fixed.lower <= BETA) & (fixed.upper >= BETA), *ratios])


def main(fits: int = 500) -> None:
    rows = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for design, (formula, *_) in DESIGNS.items():
            for method in ["ep", "laplace", *["quadrature"] * (formula != CROSSED)]:
                results = np.array(
                    list(pool.map(partial(replicate, design, method), range(fits), chunksize=10))
                )
                mean, errors = results.mean(axis=0), results.std(axis=0) / fits**0.5
                row = {"Design": design, "Method": f"`{method}`", "Converged": f"{results[:, 0].sum():.0f}"}
                row["Bias of the slope on x"] = f"{mean[5] - 1:+.1%}"
                row["Of the variances"] = ", ".join(f"{each - 1:+.0%}" for each in mean[7:])
                row["Simulation error"] = f"{errors[7:].max():.1%}"
                rows.append(row | {"Coverage": ", ".join(f"{each:.1%}" for each in mean[1:4])})
    print(markdown(rows))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
