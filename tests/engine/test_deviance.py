"""`deviance` and its gradient, against finite differences of fits on NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.oracle import at_once

import jaxslopes


def draw(levels):
    rng, n = np.random.default_rng(0), 12 * levels[0]
    ids, X, Z = (
        [rng.integers(0, k, n) for k in levels],
        np.c_[np.ones(n), rng.normal(size=(n, 2))],
        rng.normal(1, 1, (n, 1)),
    )
    y = (
        X.sum(axis=1)
        + np.sum(X[:, :2] * rng.normal(size=(levels[0], 2))[ids[0]], axis=1)
        + rng.normal(size=n)
    )
    data = y + Z[:, 0] * rng.normal(size=levels[1])[ids[1]], X, Z, rng.uniform(0.5, 2, n)

    def arguments(y, X, Z, weights):
        return (
            y,
            X,
            [jaxslopes.Term(ids[0], None, levels[0], columns=(0, 1)), jaxslopes.Term(ids[1], Z, levels[1])],
            weights,
        )

    return data, arguments, rng


@pytest.mark.parametrize(
    ("method", "solver", "levels", "tolerance"),
    [("ml", "direct", (20, 9), 1e-5), ("reml", "iterative", (150, 140), 0.02)],
)
def test_the_gradient(method, solver, levels, tolerance):
    data, arguments, rng = draw(levels)

    def ours(*data):
        *arrays, weights = arguments(*data)
        return jaxslopes.deviance(*arrays, weights=weights, method=method, solver=solver)

    def exact(*data):
        return -2 * at_once(*arguments(*data), method=method, solver="direct").inference.log_likelihood

    value, gradients = jax.jit(jax.value_and_grad(ours, (0, 1, 2, 3)))(*data)
    assert abs(value - exact(*data)) < 100 * tolerance
    for i, gradient in enumerate(map(np.asarray, gradients)):
        for direction in (rng.normal(size=gradient.shape), gradient / gradient.std()):
            moved = [
                [each + h * direction if j == i else each for j, each in enumerate(data)]
                for h in (1e-4, -1e-4)
            ]
            slope = (exact(*moved[0]) - exact(*moved[1])) / 2e-4
            assert_allclose(
                np.vdot(gradient, direction),
                slope,
                rtol=tolerance,
                atol=3 * tolerance * np.linalg.norm(gradient),
            )


def test_what_it_cannot_give_is_refused():
    data, arguments, _ = draw((6, 4))
    y, X, terms, _ = arguments(*data)
    with pytest.raises(jaxslopes.InputError, match="only first derivatives"):
        jax.eval_shape(jax.hessian(lambda y: jaxslopes.deviance(y, X, terms)), y)
    with pytest.raises(jaxslopes.InputError, match="method must be one of 'ml', 'reml'"):
        jaxslopes.deviance(y, X, terms, method="vem")
    with pytest.warns(jaxslopes.FitWarning, match="did not converge"):
        assert np.isnan(jaxslopes.deviance(y, X, terms[1:], max_sweeps=1))
