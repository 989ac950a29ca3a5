"""The paper's clubbed variational EM in plain NumPy: the speed baseline, and a check on the answer.

It starts from identity covariances, and has no acceleration and no input checks.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxslopes.simulation.workloads import Workload

NumpyTerm = tuple[Int[np.ndarray, " rows"], Float[np.ndarray, "rows q"], int]  # ids, Z, n_levels


class Baseline(NamedTuple):
    beta: Float[np.ndarray, " p"]
    covariances: list[Float[np.ndarray, "q q"]]
    sigma2: float
    sweeps: int


def numpy_terms(workload: Workload) -> list[NumpyTerm]:
    return [(term.ids, workload.X[:, list(term.columns)], term.n_levels) for term in workload.terms]


def clubbed_vem(
    y: Float[np.ndarray, " rows"],
    X: Float[np.ndarray, "rows p"],
    terms: list[NumpyTerm],
    diagonal: bool = False,
    tol: float = 1e-6,
    max_sweeps: int = 5000,
) -> Baseline:
    grams = [_by_level(ids, Z, Z, levels) for ids, Z, levels in terms]
    with_X = [_by_level(ids, Z, X, levels) for ids, Z, levels in terms]
    XtX = X.T @ X
    covariances = [np.eye(Z.shape[1]) for _, Z, _ in terms]
    fits, sigma2, sweeps, change = np.zeros((len(terms) + 1, len(y))), 1.0, 0, np.inf
    while change >= tol and sweeps < max_sweeps:
        before, spread = fits.copy(), 0.0
        for k, (ids, Z, levels) in enumerate(terms):
            partial = y - fits[:-1].sum(axis=0) + fits[k]
            W = np.linalg.inv(grams[k] + sigma2 * np.linalg.inv(covariances[k]))
            Zr = _by_level(ids, Z, partial[:, None], levels)
            H, WH = (m.reshape(-1, X.shape[1]) for m in (with_X[k], W @ with_X[k]))
            beta = np.linalg.solve(XtX - H.T @ WH, X.T @ partial - WH.T @ Zr.ravel())
            effects = (W @ (Zr - with_X[k] @ beta[:, None]))[:, :, 0]
            fits[k] = np.einsum("nq,nq->n", Z, effects.take(ids, axis=0))
            second_moment = effects.T @ effects / levels + sigma2 * W.mean(axis=0)
            covariances[k] = np.diag(np.diag(second_moment)) if diagonal else second_moment
            spread += sigma2 * np.sum(grams[k] * W)
        fits[-1] = X @ beta
        sigma2 = (np.sum((y - fits.sum(axis=0)) ** 2) + spread) / len(y)
        change = np.max(np.linalg.norm(fits - before, axis=1) / np.linalg.norm(fits, axis=1))
        sweeps += 1
    return Baseline(beta, covariances, sigma2, sweeps)


def _by_level(
    ids: Int[np.ndarray, " rows"],
    left: Float[np.ndarray, "rows a"],
    right: Float[np.ndarray, "rows b"],
    levels: int,
) -> Float[np.ndarray, "levels a b"]:
    ids = ids.astype(np.intp)
    sums = [[np.bincount(ids, u * v, levels) for v in right.T] for u in left.T]
    return np.transpose(sums, (2, 0, 1))
