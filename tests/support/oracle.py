"""Small random models, and their answers from the N × N covariance V, in NumPy alone."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy.linalg

import jaxslopes
from jaxslopes.engine.analysis import analyse


def at_once(y, X, terms, weights=None, method="vem", **options):
    """The steps of `fit` and `infer`, on NumPy."""
    return analyse(
        y, X, terms, weights, lambda *_: None, method=method, jit=False, all_devices=False, **options
    )


def both_ways(names="", first=(), *others):
    """Runs a test on NumPy for each set of parameters. The first is compiled too, which takes seconds."""
    cases = [("jax", *first), *(("numpy", *each) for each in (first, *others))]
    each_way = pytest.mark.parametrize(["way", *names.split()], cases, indirect=["way"])
    return lambda test: each_way(pytest.mark.usefixtures("way")(test))


@dataclass
class Case:
    y: np.ndarray
    X: np.ndarray
    terms: list
    weights: np.ndarray
    covariances: list
    sigma2: float

    on_numpy = False

    def analyse(self, **options):
        return at_once(self.y, self.X, self.terms, self.weights, **options)

    def fit(self, **options):
        if self.on_numpy:
            self.latest = self.analyse(**options)
            return self.latest.solution
        return jaxslopes.fit(self.y, self.X, self.terms, weights=self.weights, **options)

    def infer(self, solution, **options):
        if self.on_numpy:
            assert solution is self.latest.solution
            return self.latest.inference
        return jaxslopes.infer(self.y, self.X, self.terms, solution, weights=self.weights, **options)

    def at(self, solution):
        covariances = [np.asarray(covariance) for covariance in solution.covariances]
        return replace(self, covariances=covariances, sigma2=float(solution.sigma2))

    def columns(self, term):
        return term.Z if term.columns is None else self.X[:, list(term.columns)]

    def design(self, term):
        """The term's N × (levels · q) matrix."""
        return (np.eye(term.n_levels)[term.ids][:, :, None] * self.columns(term)[:, None]).reshape(
            len(self.y), -1
        )

    def priors(self):
        return [np.kron(np.eye(t.n_levels), c) for t, c in zip(self.terms, self.covariances, strict=True)]

    def V(self):
        parts = zip(map(self.design, self.terms), self.priors(), strict=True)
        return np.diag(self.sigma2 / self.weights) + sum(Z @ prior @ Z.T for Z, prior in parts)

    def beta_covariance(self):
        return np.linalg.inv(self.X.T @ np.linalg.solve(self.V(), self.X))

    def beta(self):
        return self.beta_covariance() @ self.X.T @ np.linalg.solve(self.V(), self.y)

    def effects(self):
        score = np.linalg.solve(self.V(), self.y - self.X @ self.beta())
        by_term = zip(self.terms, self.priors(), strict=True)
        return [(prior @ self.design(t).T @ score).reshape(t.n_levels, -1) for t, prior in by_term]

    def log_likelihood(self, restricted=False):
        V, residual = self.V(), self.y - self.X @ self.beta()
        deviance = np.linalg.slogdet(2 * np.pi * V)[1] + residual @ np.linalg.solve(V, residual)
        return -(deviance - restricted * np.linalg.slogdet(2 * np.pi * self.beta_covariance())[1]) / 2

    def bound(self):
        """The log-likelihood, less the divergence of the best posterior with independent terms."""
        scale = np.sqrt(self.weights / self.sigma2)[:, None]
        parts = []
        for term, covariance in zip(self.terms, self.covariances, strict=True):
            values, vectors = np.linalg.eigh(covariance)
            parts.append(
                scale * self.design(term) @ np.kron(np.eye(term.n_levels), vectors * values.clip(0) ** 0.5)
            )
        joint, apart = (
            np.hstack(parts).T @ np.hstack(parts),
            scipy.linalg.block_diag(*(Z.T @ Z for Z in parts)),
        )
        log_dets = [np.linalg.slogdet(np.eye(len(joint)) + matrix)[1] for matrix in (apart, joint)]
        return self.log_likelihood() - (log_dets[0] - log_dets[1]) / 2

    def scoring_step(self, restricted):
        """Each covariance after one step of Fisher scoring, and its standard errors."""
        inverse = np.linalg.inv(self.V())
        P = inverse - inverse @ self.X @ self.beta_covariance() @ self.X.T @ inverse
        places, derivatives = [], []
        for k, term in enumerate(self.terms):
            Z, same = self.columns(term), term.ids[:, None] == term.ids
            for i, j in free_entries(term, Z.shape[1]):
                places.append((k, i, j))
                derivatives.append(
                    same * (np.outer(Z[:, i], Z[:, j]) + (i != j) * np.outer(Z[:, j], Z[:, i]))
                )
        derivatives.append(np.diag(1 / self.weights))
        products, r = np.array([(P if restricted else inverse) @ each for each in derivatives]), P @ self.y
        covariance = np.linalg.inv(np.tensordot(products, products, axes=((1, 2), (2, 1))) / 2)
        step = covariance @ [
            (r @ a @ r - np.trace(b)) / 2 for a, b in zip(derivatives, products, strict=True)
        ]
        moved, errors = [c.copy() for c in self.covariances], [0 * c for c in self.covariances]
        for (k, i, j), move, variance in zip(places, step, np.diag(covariance), strict=False):
            moved[k][i, j] = moved[k][j, i] = moved[k][i, j] + move
            errors[k][i, j] = errors[k][j, i] = variance**0.5
        return moved, errors

    def neighbours(self, step):
        """This model with each variance parameter moved a little either way, inside the feasible set."""
        for sign in (-step, step):
            yield replace(self, sigma2=self.sigma2 * (1 + sign))
            for k, term in enumerate(self.terms):
                for i, j in free_entries(term, len(self.covariances[k])):
                    moved = [covariance.copy() for covariance in self.covariances]
                    moved[k][i, j] = moved[k][j, i] = moved[k][i, j] + sign * self.sigma2
                    values, vectors = np.linalg.eigh(moved[k])
                    moved[k] = vectors * values.clip(0) @ vectors.T
                    yield replace(self, covariances=moved)


def free_entries(term, q):
    sizes = {"unstructured": [q], "diagonal": [1] * q}.get(term.covariance, term.covariance)
    block = np.repeat(range(len(sizes)), sizes)
    return [(i, j) for i in range(q) for j in range(i, q) if block[i] == block[j]]


def make(n_terms, seed=0, rows=301):
    """Crossed terms with weights, repeated pairs, a column that X lacks, and one that vanishes in some levels."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(rows), rng.normal(1, 1, rows), rng.random(rows) < 0.3])
    outside = rng.normal(size=rows)
    terms = [
        jaxslopes.Term(rng.integers(0, 12, rows), np.column_stack([np.ones(rows), outside]), 12),
        jaxslopes.Term(rng.integers(0, 40, rows), None, 40, "diagonal", columns=(2, 0)),
        jaxslopes.Term(rng.integers(0, 9, rows), np.column_stack([X[:, :2], outside**2]), 9, (2, 1)),
    ][:n_terms]
    covariances = [
        np.array([[1.0, 0.3], [0.3, 0.6]]),
        np.diag([0.9, 0.7]),
        np.array([[0.8, -0.2, 0], [-0.2, 0.5, 0], [0, 0, 0.3]]),
    ][:n_terms]
    case = Case(np.zeros(rows), X, terms, rng.uniform(0.5, 2, rows), covariances, 0.7)
    return replace(case, y=X @ [1, -2, 0.5] + np.linalg.cholesky(case.V()) @ rng.normal(size=rows))


def assert_same_fit(first, second, tol=1e-6):
    pairs = [(first.beta, second.beta), (first.sigma2, second.sigma2)]
    for a, b in [*pairs, *zip(first.covariances, second.covariances, strict=True)]:
        np.testing.assert_allclose(a, b, rtol=tol, atol=tol)
