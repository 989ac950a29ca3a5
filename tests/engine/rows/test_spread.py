"""Each row's covariance with its own effects, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.lagged import Dense, covariances, whitened

from jaxslopes.engine.backend.arrays import using
from jaxslopes.engine.levels.problem import prepare
from jaxslopes.engine.rows.spread import with_own_effects
from jaxslopes.engine.solvers.choice import choose_solver


@pytest.mark.parametrize("terms", [("series",), ("arm", "series", "site")])
def test_the_direct_solver_gives_it_exactly(terms):
    rows = whitened(terms=terms)
    relative = covariances(rows)
    with using(np):
        problem = prepare(rows)
        equations = choose_solver(rows, "direct").laid_out(rows).summed(problem).factorise(problem, relative)
        maps = [levels.columns.used for levels in problem.terms]
        found = with_own_effects(rows, equations.row_blocks(equations.uncertainty(None, True).effects), maps)
    dense = Dense(rows, [each @ matrix @ each.T for each, matrix in zip(maps, relative, strict=True)])
    for ours, exact in zip(found, dense.with_own_effects(dense.errors(np.linalg.inv(dense.V))), strict=True):
        assert_allclose(ours, exact, atol=1e-10)
