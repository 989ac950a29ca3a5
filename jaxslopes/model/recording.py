"""Turns the engine's results into a record."""

import hashlib
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxslopes.design.build import Design
from jaxslopes.engine.analysis import Analysis
from jaxslopes.model.record import Facts, Fixed, Linked, Random, Record, Training

# Rows are summarised this many at a time, within the cache.
BLOCK = 8192


def record(design: Design, analysis: Analysis, changes: list[float]) -> tuple[Record, Training]:
    solution, inference, errors, spread = (
        analysis.solution,
        analysis.inference,
        analysis.errors,
        analysis.sampling,
    )
    noise, variances = inference.monte_carlo_errors, inference.conditional_variances
    assert variances is not None
    n, weights = len(design.y), 1.0 if design.weights is None else design.weights
    fixed_fit, random = design.X @ np.asarray(solution.beta), []
    fitted = fixed_fit.copy()
    for k, term in enumerate(design.terms):
        effects, basis = np.asarray(solution.effects[k]), analysis.bases[k]
        extent, second_moment = _add_term(fitted, design, term, effects, basis)
        each = Random(
            effects=effects,
            variances=np.asarray(variances[k]),
            noise=np.zeros(basis.shape) if noise is None else np.asarray(noise.covariances[k]),
            extent=extent,
            basis=basis,
            prior=np.asarray(analysis.relative[k]),
            spread=np.zeros((0, *basis.shape)) if spread is None else np.asarray(spread.covariances[k]),
            own=np.asarray(errors.own[k]),
            factor=np.asarray(errors.factors[k]),
            second_moment=second_moment,
        )
        random.append(each)

    ols = inference.ols
    residuals = design.y - fitted
    ratios = ols.naivety, ols.inefficiency
    by_column = ols.beta, ols.standard_errors, *(r.each for r in ratios), *(r.combination for r in ratios)
    fixed = Fixed(
        beta=np.asarray(solution.beta),
        dropped=np.asarray(solution.dropped),
        means=np.ones(n) @ design.X / n,
        spread=np.asarray(analysis.fixed_sampling),
        df=np.asarray(inference.df),
        noise=np.zeros(len(solution.beta)) if noise is None else np.asarray(noise.standard_errors),
        factor=np.asarray(errors.fixed_factor),
        ols=np.array(by_column),
        ols_worst=np.array([ratio.worst for ratio in ratios]),
        aliases=analysis.aliases,
    )
    offset = 0.0 if design.offset is None else design.offset
    rows_digest = _digest(design.rows.to_numpy(), design)
    facts = Facts(
        method=solution.method,
        solver=solution.solver,
        converged=bool(inference.converged),
        singular=bool(solution.singular.any()),
        iterations=int(solution.iterations),
        n_obs=n,
        sigma2=float(solution.sigma2),
        sigma2_noise=0.0 if noise is None else float(noise.sigma2),
        sigma2_spread=[] if spread is None else (solution.sigma2 * spread.sigma2).tolist(),
        log_likelihood=None if inference.log_likelihood is None else float(inference.log_likelihood),
        log_likelihood_se=None if inference.log_likelihood_se is None else float(inference.log_likelihood_se),
        fixed_variance=_variance(fixed_fit + offset, design.weights),
        mean_inverse_weight=float(1 / np.mean(weights)),
        residual_quantiles=np.quantile(
            residuals * np.sqrt(weights / solution.sigma2), np.linspace(0, 1, 5)
        ).tolist(),
        changes=changes,
        jit=analysis.jit,
        rows_digest=rows_digest,
        values_digest=rows_digest if n == len(design.labels) else _digest(np.arange(n), design),
        table_rows=len(design.labels),
        fixed_digest=np.asarray(analysis.fixed_digest).tolist(),
    )
    training = Training(design.rows.to_numpy(), design.labels, fitted + offset, residuals, design.weights)
    linked = Linked(np.zeros((3, 0)), np.zeros((0, 0)))
    if analysis.links is not None:
        links = analysis.links.tocoo()
        linked = Linked(np.array([links.row, links.col, links.data]), np.asarray(errors.linked.dense))
    return Record(design.blueprint, facts, fixed, random, linked), training


def _add_term(
    fitted: Float[np.ndarray, " rows"], design: Design, term: Any, effects: np.ndarray, basis: np.ndarray
) -> tuple[Float[np.ndarray, "3 q"], Float[np.ndarray, "q q"]]:
    """Adds its effects to `fitted`. Returns its columns' extent and second moment, without copying them whole."""
    n, parts = len(fitted), []
    for rows in (slice(start, start + BLOCK) for start in range(0, n, BLOCK)):
        Z = np.ascontiguousarray(
            term.Z[rows].T if term.columns is None else design.X[rows].T[list(term.columns)]
        )
        fitted[rows] += np.einsum("qn,nq->n", Z, effects.take(term.ids[rows], axis=0))
        whitened = basis.T @ Z
        weighted = whitened if design.weights is None else whitened * design.weights[rows]
        parts.append((Z.min(axis=1), Z.sum(axis=1), Z.max(axis=1), weighted @ whitened.T))
    lows, sums, highs, moments = map(np.array, zip(*parts, strict=True))
    extent = np.array([lows.min(axis=0), sums.sum(axis=0) / n, highs.max(axis=0)])
    return extent, moments.sum(axis=0) / (n if design.weights is None else design.weights.sum())


def _variance(values: Float[np.ndarray, " rows"], weights: Float[np.ndarray, " rows"] | None) -> float:
    return float(values.var(ddof=1) if weights is None else np.cov(values, aweights=weights))


def _digest(positions: np.ndarray, design: Design) -> str:
    digest = hashlib.sha256()
    for array in (
        positions.astype(np.int64),
        design.response,
        1.0 if design.weights is None else design.weights,
    ):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
