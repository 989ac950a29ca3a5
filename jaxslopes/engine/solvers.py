"""Which solver to use, and which terms it treats exactly. Only shapes are read."""

import os
from contextlib import suppress
from pathlib import Path

import jax

from jaxslopes.engine.rows.chunks import Rows
from jaxslopes.engine.term import pattern, width
from jaxslopes.errors import InputError

# `auto` never takes more memory than this for the direct solver.
AUTO_BYTES = 3e9
# In the iterative solver, small terms have at most this many effects in all. Each one adds a solve to
# inference and a column to the sums by level, so there are fewer when the rows or levels are many.
FEW, FEW_TIMES_ROWS, FEW_TIMES_EFFECTS = 128, 2e8, 4e7


def choose_solver(rows: Rows, solver: str) -> str:
    sizes = sorted(_sizes(rows))
    largest, d = sizes[-1], sum(sizes[:-1]) + rows.X.shape[1] + 1
    needed = 8 * (10 * largest * d + 20 * d * d)
    if solver == "direct" and needed > (available := available_memory()):
        raise InputError(
            f'solver="direct" needs about {needed / 1e9:,.0f} GB for this model, and there are '
            f'{available / 1e9:,.0f} GB. Use solver="iterative", whose memory is linear in the rows and levels.'
        )
    if solver != "auto":
        return solver
    # Rough seconds on a CPU core. The iterative solver is charged for its Monte Carlo error and compile time.
    parameters = sum(int(pattern(term).sum() + width(term)) // 2 for term in rows.terms)
    direct = (60 + 6 * parameters) * (4 * largest * d * d + 2 * d**3 + 400 * largest * d) / 4e10
    iterative = 10 + 1e-6 * len(rows.y) * (len(sizes) - 1) * sum(map(width, rows.terms))
    return "direct" if len(sizes) == 1 or (direct < iterative and needed < AUTO_BYTES) else "iterative"


def small_terms(rows: Rows, solver: str) -> tuple[int, ...]:
    """The terms that join β in the dense block."""
    sizes = _sizes(rows)
    room = min(FEW, FEW_TIMES_ROWS / len(rows.y), FEW_TIMES_EFFECTS / sum(sizes))
    small = []
    for k in sorted(range(len(sizes)), key=lambda k: -sizes[k])[:0:-1]:
        room -= sizes[k]
        if room >= 0 or solver == "direct":
            small.append(k)
    return tuple(sorted(small))


def _sizes(rows: Rows) -> list[int]:
    return [term.n_levels * width(term) for term in rows.terms]


def available_memory() -> float:
    """The device's memory or, on a CPU, the least of the machine's, the container's and the process's."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    limits = []
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((limit for limit in limits if limit > 0), default=16e9)
