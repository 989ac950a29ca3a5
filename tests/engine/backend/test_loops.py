"""Columns are solved together, however the code is run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxslopes import Term
from jaxslopes.engine.backend import in_batches, put, xp
from jaxslopes.engine.backend.arrays import using
from jaxslopes.engine.inputs.checks import as_rows

ROWS = as_rows(np.ones(9), np.ones((9, 1)), [Term(np.arange(9), np.ones((9, 1)), 20_000)], None)


def visit(start, stop, usual):
    """The number of batches, and each index's count of visits."""

    def step(indices, state):
        return state[0] + 1, put(state[1], indices, state[1][indices] + (indices < stop))

    return in_batches(start, stop, step, (xp.zeros((), int), xp.zeros(40, int)), ROWS, usual)


@pytest.mark.parametrize(("start", "stop"), [(0, 0), (0, 40), (0, 25), (7, 31), (9, 3)])
def test_compiled_batches_are_as_few_as_numpys_and_cover_the_same_columns(start, stop):
    with using(np):
        count, visits = visit(start, stop, 24)
    compiled = jax.jit(visit, static_argnums=2)(jnp.array(start), jnp.array(stop), 24)
    assert visits.tolist() == compiled[1].tolist() == [int(start <= index < stop) for index in range(40)]
    assert count == compiled[0] == max(-((start - stop) // 12), 0)
