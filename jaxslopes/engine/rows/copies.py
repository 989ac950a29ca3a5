"""Finds terms whose columns are copies of X's, so that the passes need not read or multiply them twice."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxslopes.engine.backend import Array, Chunk, fold, xp
from jaxslopes.engine.backend.arrays import under_transform
from jaxslopes.engine.backend.chunks import pick
from jaxslopes.engine.term import Rows, width

# With fewer rows than this, looking costs more than it saves.
MIN_ROWS = 200_000
SAMPLE = 2_000

Guesses = tuple[tuple[int, tuple[int, ...]], ...]  # a term, and the columns of X that it seems to copy


def drop_copies(rows: Rows) -> Rows:
    """Guesses from a sample and then checks every row."""
    n = len(rows.y)
    if n < MIN_ROWS or rows.place or all(term.Z is None for term in rows.terms) or under_transform(rows):
        return rows
    X, guesses, terms = np.asarray(rows.X[:: n // SAMPLE]), [], list(rows.terms)
    for k, term in enumerate(terms):
        if term.Z is not None:
            same = (np.asarray(term.Z[:: n // SAMPLE])[:, :, None] == X[:, None, :]).all(axis=0)
            if same.any(axis=1).all():
                guesses.append((k, tuple(map(int, same.argmax(axis=1)))))
    for (k, columns), faults in zip(guesses, _faults(rows, tuple(guesses)) if guesses else (), strict=True):
        if not faults:
            terms[k] = replace(terms[k], Z=None, columns=columns)
    return rows._replace(terms=tuple(terms))


@partial(jax.jit, static_argnums=1)
def _faults(rows: Rows, guesses: Guesses) -> list[Array]:
    return fold(_visit, rows, 8 * sum(map(width, rows.terms)), {}, guesses=guesses)[1]


def _visit(chunk: Chunk, _: Any, guesses: Guesses) -> tuple[dict, list[Array]]:
    return {}, [xp.any(pick(chunk.X, columns) != chunk.terms[k].Z).astype(int) for k, columns in guesses]
