"""What a design's structure shows before any fit: models that cannot be estimated, or not by this method."""

import itertools

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy import sparse

from jaxslopes.design.matrices.blueprint import Group
from jaxslopes.design.matrices.build import Design
from jaxslopes.engine.generalised.families import Family
from jaxslopes.engine.inputs.term import Term, constant_within
from jaxslopes.errors import InputError, warn
from jaxslopes.sparsity import Matrix, columns_of

# Whether some columns span another is first asked of this many rows, which nearly always says no.
SAMPLE = 20_000
# Of sparse columns it is asked by at most this many steps of LSMR. Indicators need only a few.
STEPS = 200

# A factor is nearly nested in another if kappa is over this.
NEARLY_NESTED = 0.5


def review(design: Design, method: str, allow_saturated: bool, family: Family | None = None) -> None:
    """Refuses a model whose variances cannot be estimated, and warns of one that is doubtful."""
    groups = list(zip(design.blueprint.groups, design.terms, strict=True))
    for group, term in groups:
        _review_size(design, group, term, allow_saturated, family)
        _review_columns(design, group, term)
    for (inner, term), (outer, other) in itertools.permutations(groups, 2):
        alike = term.n_levels == other.n_levels and set(inner.keys) & set(outer.keys)
        if not (alike or method == "vem"):
            continue
        nested = constant_within(other.ids, term.ids, term.n_levels)
        if alike and nested:
            if inner.name < outer.name:
                warn(
                    f"{inner.name} and {outer.name} divide the rows into the same groups, so the data determine only "
                    "the sum of their variances; remove one of their terms"
                )
        elif method == "vem" and (nested or _nearly_nested(term, other)):
            warn(
                f"{inner.name} is {'' if nested else 'nearly '}nested in {outer.name}, where vem underestimates the "
                'outer variance, often down to zero; use method="reml"'
            )


def _nearly_nested(inner: Term, outer: Term) -> bool:
    """Whether rows that share an inner level usually share an outer one too, by Cohen's kappa.

    Each row is compared with one other row of its level.
    """
    if inner.n_levels <= outer.n_levels:
        return False
    outer_of = np.empty(inner.n_levels, outer.ids.dtype)
    outer_of[inner.ids] = outer.ids
    n = len(inner.ids)
    compared = n - inner.n_levels
    agreeing = np.count_nonzero(outer_of[inner.ids] == outer.ids) - inner.n_levels
    by_chance = compared * np.sum((np.bincount(outer.ids) / n) ** 2)
    return bool(agreeing - by_chance > NEARLY_NESTED * (compared - by_chance))


def _review_size(
    design: Design, group: Group, term: Term, allow_saturated: bool, family: Family | None
) -> None:
    """Refuses a term with one level, or with too many effects for the rows."""
    n = len(design.y)
    if design.residuals and design.residuals.known and term.n_levels > 1:
        return
    sizes = [size for size, structure in zip(group.blocks, group.structures, strict=True) if not structure]
    # Counts have a variance of their own, so an effect for each row can show that they vary more.
    counts = family is not None and family.can_show_overdispersion(design.weights)
    # With a level for each row, a term can only model how the residual variance differs between rows.
    if term.n_levels == 1 or (
        term.n_levels == n and not counts and (family or _mimics_residual(design, group, term))
    ):
        problem = "only one level" if term.n_levels == 1 else "one row in every level"
        raise InputError(
            f"the grouping factor {group.name} has {problem}, so its variance cannot be estimated; remove its term"
        )
    if n + counts <= (effects := term.n_levels * max(sizes, default=0)) and not allow_saturated:
        raise InputError(
            f"the term for {group.name} has {effects:,} effects ({', '.join(group.columns[:5])}) and there are only "
            f"{n:,} rows, so its variances are probably not identified; simplify it, or pass allow_saturated=True "
            "(--allow-saturated)"
        )


def _review_columns(design: Design, group: Group, term: Term) -> None:
    """Warns of random columns that are repeated, constant within levels, or already fitted by the fixed terms."""
    names = group.columns
    keys = group.keys
    if repeated := [name for name, key in zip(names, keys, strict=True) if keys.count(key) > 1]:
        warn(
            f"{group.name} has {repeated[0]} in two terms, whose variances may not be identified; use 0 + in one"
        )
    absorbed = []
    for name, values in zip(names, _columns(design, term), strict=True):
        if (
            name != "Intercept"
            and term.n_levels < len(values)
            and constant_within(values, term.ids, term.n_levels)
        ):
            warn(
                f"{name} is constant within every level of {group.name}, so the data say little about its slope there"
            )
        # Fixed columns that can fit one random choice of the levels' effects can fit any.
        if 0 < np.count_nonzero(np.bincount(term.ids[:SAMPLE], values[:SAMPLE] != 0)) <= design.X.shape[1]:
            effects = np.random.default_rng(0).normal(size=term.n_levels)
            absorbed += [name] * _spans(design.X, values * effects[term.ids])
    if absorbed:
        warn(
            f"the fixed terms already fit a separate {absorbed[0]} for every level of {group.name}, so the data say "
            f"nothing about its variance; make {group.name} either fixed or random, and not both"
        )


def _mimics_residual(design: Design, group: Group, term: Term) -> bool:
    """Whether a term with one row a level can give every row the variance that the residual gives it."""
    blocks = np.repeat(np.arange(len(group.blocks)), group.blocks)
    pairs = itertools.combinations_with_replacement(zip(blocks, _columns(design, term), strict=True), 2)
    products = np.column_stack([a[:SAMPLE] * b[:SAMPLE] for (i, a), (j, b) in pairs if i == j])
    return _spans(products, np.ones(len(products)) if design.weights is None else 1 / design.weights[:SAMPLE])


def _columns(design: Design, term: Term) -> list[Float[np.ndarray, " rows"]]:
    """The columns of the term's Z."""
    if term.columns is None:
        return list(term.Z.T)
    if sparse.issparse(design.X):
        return list(columns_of(design.X, term.columns).T)
    return [design.X[:, column] for column in term.columns]


def _spans(columns: Matrix, target: Float[np.ndarray, " rows"]) -> bool:
    """Whether the target is a linear combination of the columns."""
    for stop in dict.fromkeys([min(SAMPLE, len(target)), len(target)]):
        y = target[:stop]
        if not np.isfinite(y).all():
            return False
        if not np.linalg.norm(y - _projection(columns[:stop], y)) < 1e-6 * np.linalg.norm(y):
            return False
    return True


def _projection(X: Matrix, y: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """The least-squares fit of y by the columns, or NaN if those are not finite."""
    if not np.isfinite(X.data if sparse.issparse(X) else X).all():
        return np.full(len(y), np.nan)
    if sparse.issparse(X):
        X = X @ sparse.diags_array(1 / np.maximum(abs(X).max(axis=0).toarray().ravel(), 1e-300))
        X = X @ sparse.diags_array(1 / np.maximum(sparse.linalg.norm(X, axis=0), 1))
        return X @ sparse.linalg.lsmr(X, y, atol=1e-11, btol=1e-9, conlim=0, maxiter=STEPS)[0]
    X = X / np.maximum(abs(X).max(axis=0), 1e-300)
    return X @ scipy.linalg.lstsq(X, y, 1e-12, lapack_driver="gelsy")[0]
