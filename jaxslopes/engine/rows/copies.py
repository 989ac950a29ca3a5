"""Finds terms whose columns are copies of X's, so that the passes need not read or multiply them twice."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxslopes.engine.rows.chunks import Chunk, Rows, fold, pick
from jaxslopes.engine.term import width

# With fewer rows than this, looking costs more than it saves.
MIN_ROWS = 200_000
SAMPLE = 2_000


def drop_copies(rows: Rows) -> Rows:
    """Guesses from a sample and then checks every row. The arrays must be concrete."""
    n = len(rows.y)
    if n < MIN_ROWS or all(term.Z is None for term in rows.terms):
        return rows
    X, guesses = np.asarray(rows.X[:: n // SAMPLE]), []
    for k, term in enumerate(rows.terms):
        if term.Z is not None:
            same = (np.asarray(term.Z[:: n // SAMPLE])[:, :, None] == X[:, None, :]).all(axis=0)
            if same.any(axis=1).all():
                guesses.append((k, tuple(map(int, same.argmax(axis=1)))))
    if not guesses:
        return rows
    terms = list(rows.terms)
    for (k, columns), right in zip(guesses, np.asarray(_confirm(rows, tuple(guesses))), strict=True):
        if right:
            terms[k] = replace(terms[k], Z=None, columns=columns)
    return rows._replace(terms=tuple(terms))


@partial(jax.jit, static_argnums=1)
def _confirm(rows: Rows, guesses: tuple[tuple[int, tuple[int, ...]], ...]) -> Array:
    def visit(faults: Array, chunk: Chunk) -> Array:
        return faults + jnp.array([(chunk.Z[k] != pick(chunk.X, columns)).any() for k, columns in guesses])

    return fold(visit, jnp.zeros(len(guesses), int), rows, 8 * sum(map(width, rows.terms))) == 0
