"""Many responses at once, against the full search on each."""

import numpy as np
import pytest

from jaxslopes.engine.analysis import Structure, Term, least_deviances, likelihood, small_model


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_deviances_differ_from_the_full_searchs_by_a_constant(method):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(90), 50 + rng.normal(size=90)])
    g, h, weights = rng.integers(8, size=90), rng.integers(5, size=90), rng.uniform(0.5, 3, 90)
    terms = [Term(g, X, 8, (2,)), Term(h, X[:, :1], 5, (1,))]
    responses = np.array([rng.normal(size=90) + size * rng.normal(size=8)[g] for size in (0, 0.3, 1, 5)])
    model = small_model(X, terms, weights, method == "reml")
    full = [likelihood(y, X, terms, weights, lambda *_: None, method=method).value for y in responses]
    assert np.ptp(least_deviances(model, responses) + 2 * np.array(full)) < 1e-4
    assert np.isnan(least_deviances(model, rng.normal(size=8)[None, g])).all()  # it has no residual
    assert small_model(X, [Term(g, X, 8, (Structure("cs", 2),))], None, False) is None
