"""Effects for levels that a fit never saw, from a few of their rows. All else stays at its estimate."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxslopes.design.formula.parsing import parse
from jaxslopes.design.matrices.blueprint import NewRows
from jaxslopes.design.matrices.build import read_weights
from jaxslopes.design.matrices.response import Response, read_response
from jaxslopes.design.matrices.variable import Variable
from jaxslopes.design.tables import columns, levels
from jaxslopes.engine.analysis import Term, condition, interruptible
from jaxslopes.errors import InputError, warn
from jaxslopes.model.comparisons.sampling import too_old
from jaxslopes.model.prediction import new_effects, predicting
from jaxslopes.model.prediction.predicting import Learnt
from jaxslopes.model.record import distribution
from jaxslopes.model.record.parts import Record


def learn(record: Record, new: Any, rows: NewRows, given: Any, uncertain: bool) -> Learnt:
    """What the given rows say of `rows`, which are those of `new`. Unless `uncertain`, only the means are found."""
    table, response = _read(record, given)
    seen = record.blueprint.apply(table, range(len(record.random)), expect_known=False)
    eta = predicting.mean(record, seen)
    if not np.isfinite(eta).all():
        raise InputError(
            f"given has no finite prediction for row {table.index[np.isfinite(eta).argmin()] + 1}"
        )

    terms = []  # of spherical effects, for the groups that have new levels
    given_columns = []
    new_columns = []
    informed = {}
    for k, random in enumerate(record.random):
        codes, places, count = _new_levels(record, k, table, seen, new, rows)
        informed[k] = places >= 0
        if count:
            root = predicting.covariance_root(random)
            Z = seen.Z[k] @ root
            z = rows.Z[k] @ root if k in rows.Z else np.zeros((len(places), len(root)))
            terms.append(Term(codes, Z, count))
            given_columns.append(predicting.by_level(Z, codes, count))
            new_columns.append(predicting.by_level(z, places, count))
    if not any(each.any() for each in informed.values()):
        warn(
            "given changes nothing, since it shares no new id with the rows to predict; ids that the fit saw keep their effects"
        )
        nothing = np.zeros(len(rows.offset))
        return Learnt(nothing, informed, nothing)

    fit = record.generalised
    weights = (np.ones(len(eta)) if response.weights is None else response.weights) / record.facts.sigma2
    family = distribution.family_of(fit)
    reported = np.array(fit.parameters if fit else [])
    Z = sparse.hstack(given_columns, format="csr")
    z = sparse.hstack(new_columns, format="csr")
    with interruptible():
        if not uncertain:
            effects = condition(response.y, eta, terms, weights, family, reported)
            return Learnt(z @ effects.mean, informed, np.zeros(z.shape[0]))
        plan = new_effects.plan(Z, z)
        effects = condition(response.y, eta, terms, weights, family, reported, plan.solves)
        fitted = sparse.hstack(
            [sparse.csr_array(seen.X), *predicting.known_effects(record, seen)], format="csr"
        )
        pulls = Z.T @ sparse.diags_array(effects.weights) @ fitted
        variance, follows = new_effects.errors(effects, plan, z, pulls.tocsr())
    return Learnt(z @ effects.mean, informed, variance, z, follows)


def _new_levels(
    record: Record, k: int, table: pd.DataFrame, seen: NewRows, new: Any, rows: NewRows
) -> tuple[np.ndarray, np.ndarray, int]:
    """Numbers the levels of group k that only the given rows have.

    It returns each given row's level, that of each row to predict, and their count. A row with none has -1.
    """
    group = record.blueprint.groups[k]
    fresh = seen.ids[k] < 0
    codes = np.full(len(table), -1)
    places = np.full(len(rows.offset), -1)
    if not fresh.any():
        return codes, places, 0
    codes[fresh], found = levels.combine([levels.encode(table[name][fresh]) for name in group.factors])
    group.review_unknown(table[fresh])
    if k in rows.Z:
        ids = columns.select(new, group.factors)[rows.complete]
        places = np.where(
            rows.ids[k] < 0, levels.find_combinations(found, [ids[n] for n in group.factors]), -1
        )
    return codes, places, len(found[0])


def columns_needed(record: Record) -> list[str]:
    """Beside the covariates and the ids."""
    return [*_response(record).reads, *filter(None, [record.blueprint.weights])]


def _response(record: Record) -> Variable:
    """The left side of the formula, with the state that it had in the fit."""
    blueprint, fit = record.blueprint, record.generalised
    factor = Variable(parse(blueprint.formula, ["."]).response, dict(blueprint.response_state or {}))
    if blueprint.response_state is None and factor.expression.learners:
        raise too_old("a transformed response in given")
    factor.constants = factor.expression.constants
    factor.levels = pd.Index(fit.labels, dtype=str) if fit and fit.labels else None
    return factor


def _read(record: Record, given: Any) -> tuple[pd.DataFrame, Response]:
    blueprint, fit = record.blueprint, record.generalised
    names = [*columns_needed(record), *blueprint.covariates(range(len(blueprint.groups)))]
    try:
        table = columns.select(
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
