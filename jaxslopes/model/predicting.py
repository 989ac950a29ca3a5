"""Predictions, their uncertainty, and simulation, in NumPy."""

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxslopes.design.blueprint import NewRows
from jaxslopes.errors import warn
from jaxslopes.model.record import Record

BLOCK_ENTRIES = 2**22


def review(record: Record, rows: NewRows) -> None:
    """Warns of rows that break a dependence among the training rows' columns, as those in an empty cell do."""
    aliases = record.fixed.aliases.T
    # An alias is scaled by its column's norm, unless that column was all zero, and then it is exact.
    floors = 1e-9 * (np.count_nonzero(aliases, axis=0) > 1)
    if (
        aliases.size
        and (broken := abs(rows.X @ aliases) > 1e-7 * (abs(rows.X) @ abs(aliases)) + floors).any()
    ):
        row, alias = np.argwhere(broken)[0]
        column = record.blueprint.fixed.names[np.flatnonzero(aliases[:, alias])[-1]]
        warn(
            f"the data do not determine the prediction for row {np.flatnonzero(rows.complete)[row] + 1} "
            f"({broken.any(axis=1).sum():,} in all), as for a combination of levels that the fit never saw; "
            f"it takes the dropped coefficient of {column} to be zero"
        )


def mean(record: Record, rows: NewRows) -> Float[np.ndarray, " rows"]:
    total = rows.X @ record.fixed.beta + rows.offset
    for k, Z in rows.Z.items():
        total += np.einsum("nq,nq->n", Z, record.random[k].effects[rows.ids[k]]) * (rows.ids[k] >= 0)
    return total


def variance(
    record: Record, rows: NewRows, weights: np.ndarray | None
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """The variance of the mean's error or, given `weights`, of a new response's; and its degrees of freedom.

    Those follow Satterthwaite, for the parts that depend on the variances in a known way: the residual, new
    levels, and β's share.
    """
    fixed, facts, n = record.fixed, record.facts, len(rows.X)
    total, scatter = np.empty(n), np.empty(n)
    spread, p = fixed.spread, len(fixed.beta)
    block = max(BLOCK_ENTRIES // (len(fixed.factor) * 8 + len(spread) * (p + 1) + 1), 1)
    linked = _linked_variance(record, rows)
    for part in (slice(start, start + block) for start in range(0, n, block)):
        X = rows.X[part]
        shared, own, moves = (
            fixed.factor @ X.T,
            linked[part].copy(),
            np.zeros((len(facts.sigma2_spread), len(X))),
        )
        for k, columns in rows.Z.items():
            group, ids = record.random[k], rows.ids[k][part]
            Z = columns[part] @ group.basis
            seen, new = Z * (ids >= 0)[:, None], Z * (ids < 0)[:, None]
            shared += np.einsum("rnq,nq->rn", group.factor[:, ids], seen)
            own += np.einsum("na,nab,nb->n", seen, group.own[ids], seen) + np.sum(
                new @ group.prior * new, axis=1
            )
            moves += np.sum(new @ group.spread * new, axis=2)
        # The factor's first p rows are β's error, with all that follows from it in the effects.
        along = X @ fixed.root.T
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.sum(shared[:p] ** 2, axis=0) / np.sum(along**2, axis=1)
        moves += np.nan_to_num(np.minimum(share, 1)) * np.sum(along @ spread * along, axis=2)
        if weights is not None:
            own += facts.sigma2 / weights[part]
            moves += np.outer(facts.sigma2_spread, 1 / weights[part])
            for group in (each for k, each in enumerate(record.random) if k not in rows.Z):
                own += np.vdot(group.prior, group.second_moment)
                moves += np.sum(group.spread * group.second_moment, axis=(1, 2))[:, None]
        total[part], scatter[part] = np.maximum(own + np.sum(shared**2, axis=0), 0), np.sum(moves**2, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        df = np.where(scatter > 0, 2 * total**2 / scatter, np.inf)
    return total, np.minimum(df, facts.n_obs) if len(spread) else df


def _linked_variance(record: Record, rows: NewRows) -> Float[np.ndarray, " rows"]:
    (starts, ends, values), upper = record.linked.links, record.linked.dense
    firsts, total = np.cumsum([0, *(group.effects.size for group in record.random)]), np.zeros(len(rows.X))
    if not len(values) or not rows.Z:
        return total
    size, block = 2 * firsts[-1], max(BLOCK_ENTRIES // (len(upper) + 64), 1)
    links = sparse.csr_array((values, (starts.astype(int), ends.astype(int))), shape=(size, size))
    Z = np.hstack([Z @ record.random[k].basis * (rows.ids[k] >= 0)[:, None] for k, Z in rows.Z.items()])
    places = [
        firsts[k] + rows.ids[k].clip(0)[:, None].astype(int) * Z.shape[1] + np.arange(Z.shape[1])
        for k, Z in rows.Z.items()
    ]
    z = sparse.csr_array(
        (Z.ravel(), np.hstack(places).ravel(), np.arange(0, Z.size + 1, Z.shape[1])), shape=(len(Z), size)
    )
    for part in (slice(start, start + block) for start in range(0, len(total), block)):
        errors = step = z[part] @ links
        for _ in record.random:  # each term passes errors on only to those that are eliminated after it
            step = step @ links
            errors = errors + step
        own, shared = errors[:, : size - len(upper)], errors[:, size - len(upper) :]
        total[part] = (
            (own * own).sum(axis=1)
            + 2 * (shared * (shared @ upper)).sum(axis=1)
            - (shared * shared) @ np.diag(upper)
        )
    return total


def draw(
    record: Record, rows: NewRows, units: dict[int, np.ndarray], rng: np.random.Generator
) -> Float[np.ndarray, " rows"]:
    """Each row's linear predictor. A level without an effect in `rows` gets a new one, shared within `units`."""
    total = mean(record, rows)
    for k, Z in rows.Z.items():
        values, vectors = np.linalg.eigh(record.random[k].prior)
        effects = (
            rng.standard_normal((units[k].max(initial=0) + 1, len(values)))
            @ (vectors * values.clip(0) ** 0.5).T
        )
        total += np.einsum("nq,nq->n", Z @ record.random[k].basis, effects[units[k]]) * (rows.ids[k] < 0)
    return total
