"""Effects for levels that a fit never saw, from a few of their rows. All else stays at its estimate."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from jaxslopes import memory
from jaxslopes.design import levels, tables
from jaxslopes.design.blueprint import NewRows
from jaxslopes.design.build import read_weights
from jaxslopes.design.formula import parse
from jaxslopes.design.matrix import Factor
from jaxslopes.design.response import Response, read_response
from jaxslopes.errors import InputError, warn
from jaxslopes.model import distribution, predicting
from jaxslopes.model.comparisons.sampling import too_old
from jaxslopes.model.predicting import Learnt
from jaxslopes.model.record import Record

MAX_STEPS = 200


class Posterior(NamedTuple):
    """Of the new levels' spherical effects. A generalised model's is centred at the mode."""

    mean: Float[np.ndarray, " effects"]
    precision: sparse.csc_array
    weights: Float[np.ndarray, " given"]  # each given row's precision


def learn(record: Record, new: Any, rows: NewRows, given: Any, uncertain: bool) -> Learnt:
    """`rows` are those of `new`. Unless `uncertain`, only the means are found."""
    table, response = _read(record, given)
    groups, fit = record.blueprint.groups, record.generalised
    seen = record.blueprint.apply(table, range(len(groups)), expect_known=False)
    eta = predicting.mean(record, seen)
    if not np.isfinite(eta).all():
        raise InputError(
            f"given has no finite prediction for row {table.index[np.isfinite(eta).argmin()] + 1}"
        )
    columns, wanted, informed = [], [], {}
    for k, (group, random) in enumerate(zip(groups, record.random, strict=True)):
        fresh, root = seen.ids[k] < 0, predicting.covariance_root(random)
        codes, places = np.full(len(table), -1), np.full(len(rows.X), -1)
        codes[fresh], found = levels.combine([levels.encode(table[name][fresh]) for name in group.factors])
        if fresh.any():
            group.review_unknown(table[fresh])
        if k in rows.Z and fresh.any():
            ids = tables.select(new, group.factors)[rows.complete]
            places = np.where(
                rows.ids[k] < 0, levels.find_combinations(found, [ids[n] for n in group.factors]), -1
            )
        Z = rows.Z[k] @ root if k in rows.Z else np.zeros((len(places), len(root)))
        columns.append(predicting.by_level(seen.Z[k] @ root, codes, len(found[0])))
        wanted.append(predicting.by_level(Z, places, len(found[0])))
        informed[k] = places >= 0
    if not any(each.any() for each in informed.values()):
        warn(
            "given changes nothing, since it shares no new id with the rows to predict; ids that the fit saw keep their effects"
        )
        return Learnt(
            np.zeros(len(rows.X)),
            informed,
            np.zeros(len(rows.X)),
            sparse.csr_array((len(rows.X), len(table))),
            seen,
        )
    Z, z = (sparse.hstack(each, format="csr") for each in (columns, wanted))
    posterior = _posterior(record, Z, eta, response) if fit else _linear(record, Z, eta, response)
    reach = z @ _inverse(posterior.precision) if uncertain else sparse.csr_array(z.shape)
    shares = reach @ Z.T @ sparse.diags_array(posterior.weights)
    return Learnt(z @ posterior.mean, informed, (reach * z).sum(axis=1), shares, seen)


def columns_needed(record: Record) -> list[str]:
    """Beside the covariates and the ids."""
    return [*_response(record).reads, *filter(None, [record.blueprint.weights])]


def _response(record: Record) -> Factor:
    blueprint, fit = record.blueprint, record.generalised
    factor = Factor(parse(blueprint.formula, ["."]).response, dict(blueprint.response_state or {}))
    if blueprint.response_state is None and factor.expression.learners:
        raise too_old("a transformed response in given")
    factor.constants = factor.expression.constants
    factor.levels = pd.Index(fit.labels, dtype=str) if fit and fit.labels else None
    return factor


def _read(record: Record, given: Any) -> tuple[pd.DataFrame, Response]:
    blueprint, fit = record.blueprint, record.generalised
    names = [*columns_needed(record), *blueprint.covariates(range(len(blueprint.groups)))]
    try:
        table = tables.select(
            given, dict.fromkeys([*names, *(name for g in blueprint.groups for name in g.factors)])
        )
        if not (complete := table.notna().all(axis=1)).any():
            raise InputError("no row is complete")
        table = table[complete]
        weights = None if blueprint.weights is None else read_weights(table[blueprint.weights])
        response = read_response(_response(record), table, weights, distribution.family_of(fit))
    except InputError as error:
        raise InputError(f"in given, {error}") from None
    if not complete.all():
        warn(f"dropped {np.sum(~complete):,} of the {len(complete):,} given rows for missing values")
    return table, response


def _linear(record: Record, Z: sparse.csr_array, eta: np.ndarray, response: Response) -> Posterior:
    weights = (np.ones(len(eta)) if response.weights is None else response.weights) / record.facts.sigma2
    precision = _precision(Z, weights)
    return Posterior(
        sparse.linalg.splu(precision).solve(Z.T @ (weights * (response.y - eta))), precision, weights
    )


def _posterior(record: Record, Z: sparse.csr_array, eta: np.ndarray, response: Response) -> Posterior:
    """Newton's method, with no step that moves a row's η by more than 1."""
    assert record.generalised
    effects = np.zeros(Z.shape[1])
    for _ in range(MAX_STEPS):
        score, weights = distribution.score(
            record.generalised, response.y, eta + Z @ effects, response.weights
        )
        precision = _precision(Z, weights)
        step = sparse.linalg.splu(precision).solve(Z.T @ score - effects)
        effects, longest = effects + step / max(abs(Z @ step).max(), 1), abs(Z @ step).max()
        if longest < 1e-8:
            return Posterior(effects, precision, weights)
    raise InputError(
        "the effects for the given rows did not converge; look for an extreme covariate or response"
    )


def _precision(Z: sparse.csr_array, weights: np.ndarray) -> sparse.csc_array:
    return (Z.T @ sparse.diags_array(weights) @ Z + sparse.eye_array(Z.shape[1])).tocsc()


def _inverse(precision: sparse.csc_array) -> sparse.csr_array:
    """Effects that share no row are independent, so the matrix falls into small blocks."""
    block = sparse.csgraph.connected_components(precision, directed=False)[1]
    order, sizes = np.argsort(block, kind="stable"), np.bincount(block)
    memory.require(
        40 * sizes @ sizes.astype(float), "the covariance of the new levels", "give fewer at a time"
    )
    place = np.empty(len(block), int)
    place[order] = np.arange(len(block)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    # One solve finds a column of every block.
    solver, members, entries = sparse.linalg.splu(precision), np.cumsum(sizes) - sizes, []
    for j in range(sizes.max()):
        rows = np.flatnonzero(sizes[block] > j)
        entries.append((solver.solve(1.0 * (place == j))[rows], rows, order[members[block[rows]] + j]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=precision.shape)
