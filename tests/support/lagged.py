"""Rows with lagged terms, as whitening makes them, and the dense algebra of their equations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from jaxslopes.engine.inputs.term import Rows, Term


def whitened(series=24, visits=15, lags=2, items=30, rho=0.6, terms=("series", "item", "rater"), seed=0):
    """Each row is less `rho ** j` times the row j before it in its series, so far as there are lags for that."""
    rng = np.random.default_rng(seed)
    n = series * visits
    row = np.arange(n)
    X = np.column_stack([np.ones(n), 3 + rng.normal(size=n), rng.normal(size=n)])
    present = np.arange(lags) <= (row % visits)[:, None]
    earlier = np.where(present, row[:, None] - np.arange(lags), row[:, None])
    factors = np.where(np.arange(lags), -(rho ** np.arange(lags)), 1) * present

    def whiten(values):
        return np.einsum("nj,nj...->n...", factors, values[earlier])

    def lagged(ids, Z, count):
        return Term(ids[earlier], factors[:, :, None] * Z[earlier], count)

    known = {
        "blank": Term(0 * row, np.zeros((n, 1)), 1),
        "series": Term(row // visits, whiten(X[:, :2]), series),
        "site": Term(row // visits // 4, whiten(X[:, :1]), -(-series // 4)),
        "arm": Term(row // visits % 3, whiten(X[:, :1]), 3),
        "item": lagged(rng.integers(0, items - 1, n), X[:, ::2], items),  # the last has no rows
        "rater": lagged(rng.integers(0, 4, n), X[:, :1], 4),
        "ward": lagged(row // visits // 4 * 5 + rng.integers(0, 5, n), X[:, :1], 5 * -(-series // 4)),
    }
    y = whiten(X @ [1, 0.5, 0] + rng.normal(size=n) + rng.normal(size=series)[row // visits])
    return Rows(y, whiten(X), tuple(known[name] for name in terms), None)


def covariances(rows):
    """A relative covariance for each term."""
    full = np.array([[0.8, -0.2], [-0.2, 0.3]])
    return [full[: t.Z.shape[-1], : t.Z.shape[-1]] / (1 + k) for k, t in enumerate(rows.terms)]


def matrix(term, Z=None):
    """The term's model matrix, or that of another Z with its ids."""
    n, q = len(term.ids), term.Z.shape[-1]
    dense = np.zeros((n, term.n_levels, q))
    values = (term.Z if Z is None else Z).reshape(n, -1, q)
    np.add.at(dense, (np.arange(n)[:, None], term.ids.reshape(n, -1)), values)
    return dense.reshape(n, -1)


@dataclass
class Dense:
    """In the caller's columns, with σ² = 1."""

    rows: Rows
    relative: list

    @cached_property
    def Z(self):
        return [matrix(term) for term in self.rows.terms]

    @cached_property
    def priors(self):
        return [
            np.kron(np.eye(t.n_levels), each) for t, each in zip(self.rows.terms, self.relative, strict=True)
        ]

    @cached_property
    def V(self):
        return np.eye(len(self.rows.y)) + sum(Z @ G @ Z.T for Z, G in zip(self.Z, self.priors, strict=True))

    @cached_property
    def gls(self):
        return np.linalg.inv(self.rows.X.T @ np.linalg.solve(self.V, self.rows.X))

    @cached_property
    def P(self):
        solved = np.linalg.solve(self.V, self.rows.X)
        return np.linalg.inv(self.V) - solved @ self.gls @ solved.T

    def errors(self, projection):
        """The covariance of all effects' errors: with `V⁻¹` given β, and with P not."""
        prior = block_diag(*self.priors)
        half = np.hstack(self.Z) @ prior
        return prior - half.T @ projection @ half

    def by_term(self, vectors):
        """The last axis, split into a table for each term."""
        parts = np.split(vectors, np.cumsum(self.rows.sizes)[:-1], axis=-1)
        by_term = zip(parts, self.rows.terms, strict=True)
        return [part.reshape(*part.shape[:-1], term.n_levels, -1) for part, term in by_term]

    def with_own_effects(self, covariance):
        n = len(self.rows.y)
        tables = zip(self.by_term(np.hstack(self.Z) @ covariance), self.rows.terms, strict=True)
        return [table[np.arange(n)[:, None], term.ids.reshape(n, -1)] for table, term in tables]
