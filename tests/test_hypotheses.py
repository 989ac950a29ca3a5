"""Tests of combinations of the fixed effects."""

import numpy as np
from numpy.testing import assert_allclose

from jaxslopes.hypotheses import Sampling, wald


def test_wald_pools_the_principal_components_degrees_of_freedom():
    spread = np.array([np.diag([np.sqrt(2 / 4), 0]), np.diag([0, np.sqrt(2 / 200)])])
    expected = 4 / 2 + 200 / 198  # the mean of 2F
    for contrasts in ([[2, 0], [0, 1]], [[3, 1], [3, -1]]):
        test = wald(contrasts, Sampling(np.ones(2), np.eye(2), spread))
        assert_allclose(test.denominator_df, 2 * expected / (expected - 2))
