"""Linear mixed models with structured residuals, by dense algebra in the parameters that a user sees."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg


@dataclass
class Dense:
    """The parameters are each term's covariance, log SD's coefficients, and ρ or the visits' covariance."""

    y: np.ndarray
    X: np.ndarray
    terms: list
    weights: np.ndarray | None
    residuals: object
    restricted: bool = True

    def pack(self, analysis):
        """An analysis' estimates as one vector, with no redundant entry."""
        values, sigma2 = analysis.residuals.values, analysis.solution.sigma2
        parts = [each[np.tril_indices(len(each))] for each in analysis.solution.covariances]
        visits = values.visits * (1 if len(values.dispersion) else sigma2)
        dispersion = values.dispersion
        if len(visits) and len(dispersion):
            visits, dispersion = visits * np.exp(2 * dispersion[0]), dispersion[1:]
        elif not (len(visits) or len(dispersion) or self.residuals.known):
            dispersion = np.log([sigma2]) / 2
        return np.concatenate([*parts, dispersion, values.rho, visits[np.tril_indices(len(visits))]])

    def covariance(self, vector):
        n, rest = len(self.y), list(vector)

        def symmetric(q):
            lower = np.zeros((q, q))
            lower[np.tril_indices(q)] = [rest.pop(0) for _ in range(q * (q + 1) // 2)]
            return lower + np.tril(lower, -1).T

        V = sum(t.Z @ symmetric(t.Z.shape[1]) @ t.Z.T * (t.ids[:, None] == t.ids) for t in self.terms)
        correlation, columns, known = self.residuals
        name = correlation and correlation.name
        columns = np.ones((n, 1 - known)) if columns is None else columns
        columns = columns[:, int(name == "us") :]
        sds = np.exp(columns @ np.array([rest.pop(0) for _ in columns.T]))
        sds = sds if self.weights is None else sds / np.sqrt(self.weights)
        K = np.eye(n)
        if name:
            times = correlation.times
            gaps = np.abs(times[:, None] - times)
            if name == "us":
                K = symmetric(correlation.n_visits)[np.ix_(times, times)]
            else:
                K = rest.pop(0) ** (gaps if name == "ar1" else gaps > 0)
            K = K * (correlation.series[:, None] == correlation.series)
        assert not rest
        return V + K * np.outer(sds, sds)

    def gls(self, vector):
        """β̂, its covariance, and the log-likelihood."""
        lower = np.linalg.cholesky(self.covariance(vector))
        X, y = (scipy.linalg.solve_triangular(lower, each, lower=True) for each in (self.X, self.y))
        covariance = np.linalg.inv(X.T @ X)
        beta = covariance @ X.T @ y
        deviance = np.sum((y - X @ beta) ** 2) + 2 * np.log(np.diag(lower)).sum() + len(y) * np.log(2 * np.pi)
        deviance -= self.restricted * np.linalg.slogdet(2 * np.pi * covariance)[1]
        return beta, covariance, -deviance / 2

    def projection(self, vector):
        """V⁻¹X and P."""
        inverse = np.linalg.inv(self.covariance(vector))
        left = inverse @ self.X
        return left, inverse - left @ np.linalg.solve(self.X.T @ left, left.T), inverse

    def score(self, vector):
        _, P, inverse = self.projection(vector)
        r = P @ self.y
        each = np.outer(r, r) - (P if self.restricted else inverse)
        return np.tensordot(slopes(self.covariance, vector), each, axes=2) / 2

    def information(self, vector, expected=False):
        if not expected:
            return -slopes(self.score, vector, 1e-4)
        products = self.projection(vector)[1] @ slopes(self.covariance, vector)
        return np.einsum("aij,bji->ab", products, products) / 2

    def satterthwaite(self, vector, information):
        variances = np.diag(self.gls(vector)[1])
        gradient = slopes(lambda each: np.diag(self.gls(each)[1]), vector)
        return 2 * variances**2 / np.sum(gradient * np.linalg.solve(information, gradient), axis=0)

    def kenward_roger(self, vector, information):
        """The adjusted covariance of β̂."""
        left, P, _ = self.projection(vector)
        covariance = self.gls(vector)[1]
        moved = slopes(self.covariance, vector) @ left @ covariance
        return covariance + 2 * np.einsum("ab,anp,bnq->pq", np.linalg.inv(information), moved, P @ moved)


def slopes(function, vector, width=1e-5):
    return (
        np.array([function(vector + h) - function(vector - h) for h in width * np.eye(len(vector))])
        / width
        / 2
    )
