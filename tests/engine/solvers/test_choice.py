"""Which solver a model gets."""

import numpy as np
import pytest

from jaxslopes import InputError, Term
from jaxslopes.engine.inputs.checks import as_rows
from jaxslopes.engine.solvers.choice import choose_solver


def test_the_solver_is_chosen_from_shapes():
    def rows(*levels):
        ones = np.broadcast_to(1.0, (10**6, 1))
        unreadable = np.broadcast_to(-1, 10**6)
        return as_rows(ones[:, 0], ones, [Term(unreadable, ones, n) for n in levels], None)

    assert [choose_solver(rows(*n), "auto").name for n in ([10**5], [10**4, 30], [10**4, 5000])] == [
        "direct",
        "direct",
        "iterative",
    ]
    with pytest.raises(InputError, match='use solver="iterative"'):
        choose_solver(rows(500_000, 400_000), "direct")
