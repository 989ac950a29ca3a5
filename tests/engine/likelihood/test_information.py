"""The information of the variances, in closed form and by differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.oracle import make

from jaxslopes.engine.solvers.direct import traces


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_differences_give_the_closed_forms_information(method, monkeypatch):
    closed = make(3).analyse(method=method).inference
    monkeypatch.setattr(traces, "CLOSED", (0, 0))
    differenced = make(3).analyse(method=method).inference
    assert_allclose(differenced.df, closed.df, rtol=2e-4)
    assert not np.array_equal(differenced.df, closed.df)
