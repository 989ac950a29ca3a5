"""Which term makes a fit singular, and what to try in its place."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxslopes.design import rewriting
from jaxslopes.model.record.parts import Random, Record
from jaxslopes.model.reports import estimates
from jaxslopes.model.reports.table import Table

# As in the engine, a variance below this share of a level's sampling variance is zero.
SINGULAR = 1e-5


def principal_components(record: Record) -> dict[str, Table]:
    """Each grouping factor's principal components, with the largest first and its largest loading positive."""
    tables = {}
    for group, random in zip(record.blueprint.groups, record.random, strict=True):
        values, vectors = (each[..., ::-1] for each in np.linalg.eigh(random.covariance))
        values = np.where(values > 1e-14 * values[0], values, 0)
        vectors = vectors * np.sign(vectors[abs(vectors).argmax(axis=0), np.arange(len(values))])
        columns = np.column_stack([np.sqrt(values), values / (values.sum() or np.nan), vectors.T])
        index = [f"PC{i + 1}" for i in range(len(values))]
        tables[group.name] = Table(columns, index=index, columns=["sd", "share", *group.columns])
    return tables


def advice(record: Record) -> tuple[list[str], str | None]:
    """A sentence for each singular term, and a formula with one effect fewer in each, if that has a random term."""
    if not record.facts.singular:
        return [], None
    written = rewriting.formula_terms(record.blueprint)
    sentences = []
    bars = []
    parts = [
        (part, _scaled(record, random)[place, place], random, place)
        for _, part, random, place in estimates.parts(record)
    ]
    zero = max(SINGULAR, 1.01 * min(np.linalg.eigvalsh(scaled)[0] for _, scaled, *_ in parts))
    for bar, (part, scaled, random, place) in zip(written.bars, parts, strict=True):
        rank = int(np.sum(np.linalg.eigvalsh(scaled) > zero))
        if rank == len(scaled):
            bars.append(bar)
            continue
        # Each column's variance, in the same units as `scaled`.
        sizes = _sizes(record, random)[place] * np.diagonal(random.covariance)[place]
        by_term = {
            t: sizes[np.isin(part.recipe.names, part.recipe.of_term(t).names)].min() for t in bar.terms
        }
        weakest = min(bar.terms if bar.diagonal else rewriting.droppable(bar.terms), key=by_term.__getitem__)
        empty = [name for name, size in zip(part.recipe.names, sizes, strict=True) if size <= zero]
        cause = f"only {rank} of its {len(scaled)} principal components {'vary' if rank > 1 else 'varies'}"
        cause = f"the variance of {', '.join(empty)} is zero" if len(empty) == len(scaled) - rank else cause
        sentences.append(f"In {rewriting.bar_text(bar)}, {cause}.")
        left = [term for term in bar.terms if term != weakest] or [()] * (len(scaled) > 1)
        bars += [replace(bar, terms=left)] * bool(left and rank)
    return sentences, str(replace(written, bars=bars)) if bars else None


def _scaled(record: Record, random: Random) -> Float[np.ndarray, "q q"]:
    """The covariance, over a level's sampling variance."""
    return random.prior * record.facts.n_obs / len(random.effects)


def _sizes(record: Record, random: Random) -> Float[np.ndarray, " q"]:
    """The precision that a level's rows give to each column's effect alone."""
    return np.sum(np.linalg.inv(random.basis) ** 2, axis=0) * record.facts.n_obs / len(random.effects)
