"""Cluster-robust errors from their definitions, with matrices of all rows by all rows."""

import numpy as np
from scipy import linalg, stats


def power(matrix, exponent):
    """Of a symmetric matrix. Zero eigenvalues stay zero."""
    values, vectors = np.linalg.eigh(matrix)
    positive = values > 1e-9
    return vectors[:, positive] * values[positive] ** exponent @ vectors[:, positive].T


def same(ids):
    ids = np.asarray(ids)
    return ids[:, None] == ids


class Dense:
    """OLS's sandwich on the rows whitened by V."""

    def __init__(self, y, X, V, clusters, kind):
        whitener = linalg.solve_triangular(np.linalg.cholesky(V), np.eye(len(y)), lower=True)
        X = whitener @ X
        y = whitener @ np.asarray(y)
        solve = np.linalg.pinv(X)
        self.beta = solve @ y
        left = np.eye(len(y)) - X @ solve
        exponent = {"CR0": 0, "CR2": -0.5, "CR3": -1}[kind]
        members = [np.asarray(clusters) == each for each in np.unique(clusters)]
        # Each cluster's term of the sandwich is the square of its map times y.
        self.maps = np.array([solve[:, j] @ power(left[j][:, j], exponent) @ left[j] for j in members])
        terms = self.maps @ y
        self.covariance = terms.T @ terms
        self.errors = np.sqrt(np.diag(self.covariance))

    def df(self, contrast):
        """Satterthwaite's, for the quadratic form in y that is this contrast's variance."""
        maps = contrast @ self.maps
        values = np.linalg.eigvalsh(maps.T @ maps)
        return values.sum() ** 2 / np.sum(values**2)

    def htz(self, contrasts):
        """F, its two degrees of freedom and its p-value. An entry yᵀAy has the variance 2 tr A², if A is symmetric."""
        q = len(contrasts)
        maps = contrasts @ self.maps
        mean = np.einsum("jsn,jtn->st", maps, maps)
        maps = np.linalg.inv(linalg.sqrtm(mean)) @ maps
        forms = (maps[:, s].T @ maps[:, t] for s in range(q) for t in range(q))
        eta = q * (q + 1) / sum(2 * np.sum(((each + each.T) / 2) ** 2) for each in forms)
        estimates = contrasts @ self.beta
        wald = estimates @ np.linalg.solve(contrasts @ self.covariance @ contrasts.T, estimates)
        statistic = wald * (eta - q + 1) / eta / q
        return statistic, q, eta - q + 1, stats.f.sf(statistic, q, eta - q + 1)


def assert_agrees(robust, dense, columns=slice(None), rtol=1e-6):
    """The errors and degrees of freedom of some coefficients."""
    table = robust.fixef().iloc[columns]
    np.testing.assert_allclose(table.std_error, dense.errors[columns], rtol=rtol)
    np.testing.assert_allclose(table.df, list(map(dense.df, np.eye(len(dense.beta))[columns])), rtol=rtol)
