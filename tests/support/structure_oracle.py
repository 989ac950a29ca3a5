"""Linear mixed models with structured terms, by dense algebra and a general optimiser. It shares no code with the engine."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from jaxslopes.engine.inputs.structure import Structure
from jaxslopes.engine.inputs.term import Term, blocks


def block_covariance(block: int | Structure, theta: np.ndarray) -> np.ndarray:
    """From loadings, or from standard deviations and then ρ."""
    if isinstance(block, int) or block.name == "rr":
        q, d = (block, block) if isinstance(block, int) else (block.size, block.rank)
        loadings = np.zeros((q, d))
        loadings[np.tril_indices(q, 0, d)] = theta
        return loadings @ loadings.T
    q = block.size
    deviations = theta[:q] if block.name in ("cs", "hetar1") else np.full(q, theta[0])
    lags = np.abs(np.arange(q)[:, None] - np.arange(q))
    rho = 0.0 if block.name == "homdiag" else theta[-1]
    return np.outer(deviations, deviations) * rho ** (lags if "ar1" in block.name else np.minimum(lags, 1))


def block_bounds(block: int | Structure) -> list[tuple[float, float]]:
    if isinstance(block, int) or block.name == "rr":
        count = block * (block + 1) // 2 if isinstance(block, int) else block.n_parameters
        return [(-np.inf, np.inf)] * count
    if block.name == "homdiag":
        return [(0, np.inf)]
    return [(0, np.inf)] * (block.n_parameters - 1) + [
        (-1 if "ar1" in block.name else 1 / (1 - block.size), 1)
    ]


def differences(function, theta: np.ndarray, width: float) -> np.ndarray:
    return np.array([function(theta + e) - function(theta - e) for e in width * np.eye(len(theta))]) / (
        2 * width
    )


@dataclass
class Oracle:
    """The parameters are each block's in turn, and then σ."""

    y: np.ndarray
    X: np.ndarray
    terms: list[Term]
    restricted: bool = True

    @property
    def bounds(self) -> list[tuple[float, float]]:
        own = [each for term in self.terms for block in blocks(term) for each in block_bounds(block)]
        return [*own, (1e-4, np.inf)]

    def covariances(self, theta: np.ndarray) -> list[np.ndarray]:
        found, first = [], 0
        for term in self.terms:
            parts = []
            for block in blocks(term):
                count = len(block_bounds(block))
                parts.append(block_covariance(block, theta[first : first + count]))
                first += count
            found.append(scipy.linalg.block_diag(*parts))
        return found

    def variance(self, covariances: list[np.ndarray], sigma2: float) -> np.ndarray:
        by_term = zip(self.terms, covariances, strict=True)
        parts = [(t.ids[:, None] == t.ids) * (t.Z @ matrix @ t.Z.T) for t, matrix in by_term]
        return sum(parts) + sigma2 * np.eye(len(self.y))

    def V(self, theta: np.ndarray) -> np.ndarray:
        return self.variance(self.covariances(theta), theta[-1] ** 2)

    def deviance_of(self, V: np.ndarray) -> float:
        factor = np.linalg.cholesky(V)
        white = scipy.linalg.solve_triangular(factor, np.column_stack([self.X, self.y]), lower=True)
        pivots = np.abs(np.diagonal(np.linalg.qr(white, mode="r")))
        n, p = self.X.shape
        value = 2 * np.log(np.diagonal(factor)).sum() + pivots[-1] ** 2 + n * np.log(2 * np.pi)
        return value + self.restricted * (2 * np.log(pivots[:-1]).sum() - p * np.log(2 * np.pi))

    def deviance(self, theta: np.ndarray) -> float:
        try:
            return self.deviance_of(self.V(theta))
        except np.linalg.LinAlgError:  # the optimiser has stepped far away
            return 1e10

    def optimum(self, starts: int = 1) -> np.ndarray:
        rng = np.random.default_rng(0)
        lower, upper = np.array(self.bounds).T
        options = {"ftol": 1e-14, "gtol": 1e-7}
        firsts = rng.uniform(np.where(lower == 0, 0.2, np.maximum(lower, -0.9)), 0.9, (starts, len(lower)))
        firsts[:, -1] = 0.7
        found = [
            scipy.optimize.minimize(self.deviance, x, bounds=self.bounds, options=options) for x in firsts
        ]
        return min(found, key=lambda result: result.fun).x

    def gls(self, theta: np.ndarray) -> np.ndarray:
        return np.linalg.inv(self.X.T @ np.linalg.solve(self.V(theta), self.X))

    def errors(self, theta: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The covariances' standard errors and Satterthwaite's df, by the observed information at an interior optimum."""
        hessian = differences(lambda at: differences(self.deviance, at, 1e-4), theta, 1e-4)
        sampling = 2 * np.linalg.inv(hessian)

        def variances(function) -> np.ndarray:
            slopes = differences(function, theta, 1e-5)
            return np.einsum("a...,ab,b...->...", slopes, sampling, slopes)

        errors = [np.sqrt(variances(lambda at, k=k: self.covariances(at)[k])) for k in range(len(self.terms))]
        return errors, 2 * np.diagonal(self.gls(theta)) ** 2 / variances(lambda at: np.diagonal(self.gls(at)))

    def kenward_roger(self, theta: np.ndarray) -> np.ndarray:
        """The adjusted covariance of β̂, in the linear form with the expected information."""
        inverse, gls = np.linalg.inv(self.V(theta)), self.gls(theta)
        weighted = inverse @ self.X
        projection = inverse - weighted @ gls @ weighted.T
        slopes = differences(self.V, theta, 1e-5)
        sampling = 2 * np.linalg.inv(np.einsum("aij,bji->ab", projection @ slopes, projection @ slopes))
        moved = slopes @ weighted
        return gls + 2 * gls @ np.einsum("ab,anp,bnq->pq", sampling, moved, projection @ moved) @ gls
