"""Which solver to use, by predicted seconds on NumPy. `python -m benchmarks.solvers` checks the predictions."""

from typing import NamedTuple

import numpy as np

from jaxslopes.engine.backend.arrays import using
from jaxslopes.engine.backend.devices import device_memory, with_host_ids
from jaxslopes.engine.levels import sparsity as layout
from jaxslopes.engine.levels.sparsity import Sparsity
from jaxslopes.engine.term import Rows, pattern, width
from jaxslopes.errors import InputError
from jaxslopes.memory import available_memory

# `auto` allows an exact answer this many times the iterative solver's seconds, a few more, and this much memory.
EXACT_RATIO, EXACT_SECONDS, AUTO_BYTES = 1.2, 0.1, 3e9
# Conjugate gradients take up to this many times as long when a level meets few others.
CRAWL = 10
# A table of all pairs that takes no longer than this is kept, so that `fit` has one program for any ids.
SMALL_TABLE = 0.05


class Cost(NamedTuple):
    seconds: float
    bytes: float


def choose_solver(rows: Rows, solver: str, read_ids: bool = True) -> tuple[str, Sparsity | None]:
    """With the direct solver's sparsity, unless it is to keep a table of all pairs."""
    if solver == "iterative" or len(rows.terms) == 1:
        return "direct" if solver == "auto" else solver, None
    costs = [direct_cost(rows, rows.by_size[:1], None)]
    if costs[0].seconds < SMALL_TABLE:
        return "direct", None
    room, auto = device_memory() or available_memory(), solver == "auto"
    limit = Cost(EXACT_RATIO * iterative_seconds(rows), min(room, AUTO_BYTES)) if auto else Cost(np.inf, room)

    def seconds(cost: Cost) -> float:
        return cost.seconds if cost.bytes <= limit.bytes else np.inf

    if read_ids and (known := with_host_ids(rows)):
        chain = layout.nested_chain(known)
        order = chain + [k for k in rows.by_size if k not in chain]
        costs.append(direct_cost(rows, chain, np.zeros(1)))
        # Counting the pairs may sort the rows, which is worthwhile only if the dense block alone is affordable.
        if seconds(costs[1]) < EXACT_SECONDS + CRAWL * limit.seconds:
            with using(np):
                pairs = layout.observed_pairs(known, order)
                degrees = np.concatenate([layout.degrees(known, order, pairs, a) for a in range(len(chain))])
                costs[1] = direct_cost(rows, chain, degrees)
                limit = limit._replace(seconds=limit.seconds * crawl(rows, order, pairs))
                if seconds(costs[1]) < min(seconds(costs[0]), EXACT_SECONDS + limit.seconds):
                    return "direct", layout.observed_sparsity(known, order, pairs, len(chain))
    if seconds(costs[0]) < EXACT_SECONDS + limit.seconds:
        return "direct", None
    if not auto:
        raise InputError(
            f'solver="direct" needs about {min(cost.bytes for cost in costs) / 1e9:,.0f} GB for this model, and there '
            f'are {room / 1e9:,.0f} GB. Use solver="iterative", whose memory is linear in the rows and levels.'
        )
    return "iterative", None


def direct_cost(rows: Rows, eliminated: list[int], degrees: np.ndarray | None) -> Cost:
    """`degrees` are the eliminated levels' edges, or None for a table of all pairs."""
    first, q = rows.sizes[eliminated[0]], width(rows.terms[eliminated[0]])
    d = float(sum(rows.sizes) - sum(rows.sizes[k] for k in eliminated))
    if degrees is None:
        each, stored = first * d * (d * 8e-11 + 3e-8), 10 * first * d
    else:
        edges, products = float(degrees.sum()), degrees @ (degrees + 1.0) / 2
        each, stored = edges * q * 1e-7 + products * (1 + q) * 1e-8, edges * q * 20 + products * (8 + 2 * q)
    factorisations = 9 + sum(_parameters(rows, k) for k in eliminated)
    return Cost(factorisations * (each + d * d * (d * 2e-11 + 1e-8)), 8 * (stored + 10 * d * d))


def iterative_seconds(rows: Rows) -> float:
    return 0.3 + len(rows.y) * 3e-6 * sum(map(width, rows.terms))


def crawl(rows: Rows, order: list[int], pairs: dict[tuple[int, int], layout.Pairs]) -> float:
    return 1


def predicted_seconds(rows: Rows, method: str, solver: str) -> tuple[float, float]:
    return 0, 0


def _parameters(rows: Rows, k: int) -> int:
    return int(np.triu(pattern(rows.terms[k])).sum())
