"""Newton steps on the boundary, where a covariance is singular."""

import numpy as np
import pytest
from support.oracle import both_ways, make

from jaxslopes import FitWarning, lmm
from jaxslopes.engine.likelihood import newton


@both_ways()
def test_a_perfect_correlation_is_reached_and_flagged():
    case = make(2)
    case.covariances[0], rng = np.array([[1.0, 1], [1, 1]]), np.random.default_rng(3)
    fits = []
    for _ in range(6):
        case.y = np.linalg.cholesky(case.V()) @ rng.normal(size=len(case.y))
        solution = case.fit(method="reml", solver="direct")
        fitted = case.at(solution)
        assert (
            max(near.log_likelihood(True) for near in fitted.neighbours(1e-5))
            < fitted.log_likelihood(True) + 1e-8
        )
        assert solution.singular[0] == (np.linalg.eigvalsh(solution.covariances[0])[0] < 1e-8)
        fits.append(solution.singular[0])
    assert any(fits) and not all(fits)


def test_steps_follow_a_boundary_where_the_hessian_is_not_positive():
    g, steps = np.repeat(np.arange(8), [120, 80, 1, 1, 1, 2, 2, 3]), []
    for rng in map(np.random.default_rng, range(15)):
        x, noise = rng.normal(size=(2, len(g)))
        model = lmm("y ~ x + (1 + x | g)", {"g": g, "x": x, "y": noise + rng.normal(size=8)[g]})
        steps += [model.to_dict()["iterations"]] * model.singular
    assert len(steps) > 5 and max(steps) < newton.PATIENCE


def test_an_unfinished_fit_has_the_errors_of_the_point_that_it_reached():
    """Its next step would multiply the variance many times, and the errors must not be those after that."""
    rng = np.random.default_rng(0)
    g = np.arange(300) // 10
    data = {"g": g, "y": 30 * rng.normal(size=30)[g] + rng.normal(size=300)}
    with pytest.warns(FitWarning, match="not converged"):
        variances = lmm("y ~ 1 + (1 | g)", data, max_sweeps=1).varcorr()
    assert np.all(variances.std_error < variances.estimate)
