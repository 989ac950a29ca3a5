"""Which solver to use, by predicted seconds on NumPy. `python -m benchmarks.solvers` checks the predictions."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxslopes.engine.backend.arrays import using
from jaxslopes.engine.backend.devices import device_memory, with_host_ids
from jaxslopes.engine.levels import sparsity as layout
from jaxslopes.engine.levels.dense import small_terms
from jaxslopes.engine.levels.sparsity import Sparsity
from jaxslopes.engine.term import Rows, pattern, width
from jaxslopes.errors import InputError
from jaxslopes.memory import available_memory

# `auto` allows an exact answer this many times the iterative solver's seconds, a few more, and this much memory.
EXACT_RATIO, EXACT_SECONDS, AUTO_BYTES = 1.2, 0.15, 8e9
# The iterative solver takes this many times longer when one large term is nested in another.
CRAWL = 150
# Beside the iterative solver, the direct one costs this many times more in a generalised fit than in a linear one.
GENERALISED = 3
# A table of all pairs is kept if it takes no longer than this. `fit` allows more, since it must compile again
# for each new set of observed pairs.
SMALL_TABLE, COMPILED_TABLE = 0.05, 2.0
# At the peak of a fit and its inference: the copies of the sums by level, and of a square of the fixed columns.
LEVEL_COPIES, FIXED_COPIES = 8, 40


class Cost(NamedTuple):
    seconds: float
    bytes: float


class Forecast(NamedTuple):
    direct: Cost
    iterative: float  # seconds
    sparsity: Callable[[], Sparsity | None]  # None stands for a table of all pairs


def least_bytes(p: int, shapes: list[tuple[int, int]]) -> float:
    """What any solver needs beside the rows, for p fixed columns and terms of these levels and widths."""
    return 8 * (LEVEL_COPIES * sum(levels * q * (q + p + 1) for levels, q in shapes) + FIXED_COPIES * p * p)


def choose_solver(
    rows: Rows,
    solver: str,
    read_ids: bool = True,
    on_host: bool = False,
    generalised: bool = False,
    remedy: str = 'use solver="iterative", whose memory is linear in the rows and levels',
) -> tuple[str, Sparsity | None]:
    """`on_host` says that the work may be done in the host's memory even where there is a GPU."""
    weight = GENERALISED if generalised else 1
    if solver == "iterative" or len(rows.terms) == 1 or weight * _table(rows).seconds < SMALL_TABLE:
        return "direct" if solver == "auto" else solver, None
    room, auto = available_memory(), solver == "auto"
    room = room if on_host else device_memory() or room
    room -= least_bytes(rows.X.shape[1], [(term.n_levels, width(term)) for term in rows.terms])
    room = min(room, AUTO_BYTES) if auto else room
    direct, iterative, sparsity = forecast(rows, room, auto, read_ids)
    if direct.bytes <= room and (
        not auto or _allowed(direct._replace(seconds=weight * direct.seconds), iterative)
    ):
        return "direct", sparsity()
    if not auto:
        raise InputError(
            f'solver="direct" needs about {direct.bytes / 1e9:,.1f} GB for this model, and there are '
            f"{max(room, 0) / 1e9:,.1f} GB; {remedy}"
        )
    return "iterative", None


def worth_compiling(rows: Rows, sparsity: Sparsity | None) -> Sparsity | None:
    return None if _table(rows).seconds < COMPILED_TABLE else sparsity


def forecast(rows: Rows, room: float, auto: bool, read_ids: bool = True) -> Forecast:
    """Once the direct solver is out of the question it looks no further, and that cost is a lower bound."""
    table, iterative = _table(rows), sum(_iterative(rows))
    known = with_host_ids(rows) if read_ids else None
    if known is None:
        return Forecast(table, iterative, lambda: None)
    chain = layout.nested_chain(known)
    order, least = chain + [k for k in rows.by_size if k not in chain], _direct(rows, chain, np.zeros(1))
    if auto and least.bytes <= room:
        iterative *= 1 + CRAWL * _confounding(known)
    if least.bytes > room or (auto and not _allowed(least, iterative)):
        return Forecast(least, iterative, lambda: None)
    with using(np):
        pairs = layout.observed_pairs(known, order)
    degrees = np.concatenate([layout.degrees(known, order, pairs, place) for place in range(len(chain))])
    observed = _direct(rows, chain, degrees)
    if (max(table.bytes, room), table.seconds) < (max(observed.bytes, room), observed.seconds):
        return Forecast(table, iterative, lambda: None)

    def sparsity() -> Sparsity:
        with using(np):
            return layout.observed_sparsity(known, order, pairs, len(chain))

    return Forecast(observed, iterative, sparsity)


def predicted_seconds(rows: Rows, method: str, solver: str, sparsity: Sparsity | None) -> tuple[float, float]:
    """Of the passes over the rows, and of the whole fit."""
    if solver == "iterative":
        passes, rest = (
            seconds * (0.4 if method in ("vem", "backfit") else 1) for seconds in _iterative(rows)
        )
        return passes, passes + rest
    if sparsity is None:
        return 0, _table(rows).seconds
    degrees = np.concatenate([np.bincount(edges.levels) for edges in sparsity.edges if edges])
    return 0, _direct(rows, list(sparsity.order[: len(sparsity.edges)]), degrees).seconds


def _allowed(direct: Cost, iterative: float) -> bool:
    return direct.seconds < EXACT_RATIO * iterative + EXACT_SECONDS


def _table(rows: Rows) -> Cost:
    return _direct(rows, rows.by_size[:1], None)


def _direct(rows: Rows, eliminated: list[int], degrees: np.ndarray | None) -> Cost:
    """`degrees` are the eliminated levels' edges, or None for a table of all pairs."""
    first, q = rows.sizes[eliminated[0]], width(rows.terms[eliminated[0]])
    d = float(sum(rows.sizes) - sum(rows.sizes[k] for k in eliminated))
    if degrees is None:
        each, stored = first * d * (d * 8e-11 + 3e-8), 10 * first * d
    else:
        edges, products = float(degrees.sum()), degrees @ (degrees + 1.0) / 2
        each, stored = edges * q * 1e-7 + products * (1 + q) * 1e-8, edges * q * 20 + products * (8 + 2 * q)
    factorisations = 7 + sum(np.triu(pattern(rows.terms[k])).sum() for k in eliminated)
    return Cost(factorisations * (each + d * d * (d * 2e-11 + 1e-8)), 8 * (stored + 10 * d * d))


def _iterative(rows: Rows) -> tuple[float, float]:
    """Seconds in the passes and outside them. They grow more slowly than the rows, as fewer probes are needed."""
    unit = 8e-5 * len(rows.y) ** 0.7
    return unit * sum(map(width, rows.terms)), 0.1 + unit * rows.X.shape[1] / 3


def _confounding(rows: Rows) -> float:
    """Near 0 if the large terms are well crossed, and near 1 if one is nested in another.

    It is the mean eighth power of two factors' canonical correlations, from one probe, for the worst two.
    """
    worst, small = 0.0, small_terms(rows)
    large = sorted((t for k, t in enumerate(rows.terms) if k not in small), key=lambda term: -term.n_levels)
    for inner, outer in combinations(large, 2):
        a, b = (np.sqrt(1 + np.bincount(term.ids, minlength=term.n_levels)) for term in (inner, outer))
        entries = 1 / (a[inner.ids] * b[outer.ids]), (inner.ids, outer.ids)
        incidence = sparse.coo_array(entries, shape=(len(a), len(b)))
        probe = np.random.default_rng(0).normal(size=len(b))
        probe -= b * (b @ probe) / (b @ b)
        for _ in range(2):
            probe = (incidence @ probe) @ incidence
        worst = max(worst, float(np.mean(probe**2)))
    return worst
