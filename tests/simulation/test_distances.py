"""Distances between covariances."""

import numpy as np
from numpy.testing import assert_allclose

from jaxslopes.simulation import frobenius_error, kl_error


def test_errors_match_closed_forms():
    assert_allclose(kl_error(np.eye(2), np.diag([2.0, 1.0])), (0.5 + np.log(2) - 1) / 2)
    assert kl_error(np.eye(2), np.ones((2, 2))) == np.inf
    assert frobenius_error(np.eye(2), np.diag([4.0, 5.0])) == 5
