"""Tables on which a search can stop at a wrong answer: little residual, two peaks, and a stall."""

from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import assert_same_fit, make

from benchmarks.peaks import profile, with_two_peaks
from jaxslopes import FitWarning, InputError, lmm
from jaxslopes.engine.likelihood import direct, lbfgs, peaks


def repeats(noise, seed=0):
    """20 levels with 6 rows each. x is constant within a level."""
    rng, g = np.random.default_rng(seed), np.arange(120) // 6
    x = rng.normal(290, 5, 20)
    return {"g": g, "x": x[g], "y": (0.1 * x + rng.normal(0, 2, 20))[g] + noise * rng.normal(size=120)}


@pytest.mark.parametrize("noise", [1e-3, 1e-5, 1e-8])
def test_precise_repeats_give_least_squares_on_the_means(noise):
    data = repeats(noise)
    model, by_level = lmm("y ~ x + (1 | g)", data), data["y"].reshape(20, 6)
    line, covariance = np.polyfit(data["x"][::6], by_level.mean(axis=1), 1, cov=True)
    expected = [line[0], covariance[0, 0] ** 0.5, 18]
    assert_allclose(model.fixef().loc["x", ["estimate", "std_error", "df"]], expected, rtol=1e-3)
    assert_allclose(model.sigma2, by_level.var(axis=1, ddof=1).mean(), rtol=1e-3)


@pytest.mark.parametrize("method", ["reml", "ml", "vem"])
def test_no_residual_is_never_called_converged(method):
    with pytest.warns(FitWarning, match="not converged.*residual"):
        assert not lmm("y ~ x + (1 | g)", repeats(0), method=method, max_sweeps=100).converged


def test_the_iterative_solver_says_why_it_cannot_start_without_a_residual():
    with pytest.raises(InputError, match="leave no residual"):
        lmm("y ~ x + (1 | g)", repeats(0), solver="iterative")


@pytest.mark.parametrize("sd", [1e4, 1e6, 1e8])
def test_huge_effects_leave_the_regression_within_levels(sd):
    """OLS's slope is then far off, and what it leaves cancels when the slope is put right."""
    rng = np.random.default_rng(0)
    g, (x, noise) = rng.integers(0, 15, 100), rng.normal(size=(2, 100))
    model = lmm("y ~ x + (1 | g)", {"g": g, "x": x, "y": x + noise + sd * rng.normal(size=15)[g]})
    within, squares = np.linalg.lstsq(np.column_stack([x, np.eye(15)[g]]), x + noise)[:2]
    assert_allclose([model.fixef().estimate["x"], model.sigma2], [within[0], squares[0] / 84], rtol=1e-4)


def test_steps_follow_a_boundary_where_the_hessian_is_not_positive():
    g, steps = np.repeat(np.arange(8), [120, 80, 1, 1, 1, 2, 2, 3]), []
    for rng in map(np.random.default_rng, range(15)):
        x, noise = rng.normal(size=(2, len(g)))
        model = lmm("y ~ x + (1 + x | g)", {"g": g, "x": x, "y": noise + rng.normal(size=8)[g]})
        steps += [model.to_dict()["iterations"]] * model.singular
    assert len(steps) > 5 and max(steps) < direct.PATIENCE


def test_the_higher_of_two_peaks_is_found(monkeypatch):
    g = np.repeat(np.arange(8), [120, 80, 1, 1, 1, 2, 2, 3])
    ys = list(islice(with_two_peaks(g), 20))

    def misses():
        fits = ((lmm("y ~ 1 + (1 | g)", {"y": y, "g": g}), y) for y in ys)
        return sum(fit.log_likelihood < profile(y, g, 4000).max() - 1e-3 for fit, y in fits)

    assert misses() == 0
    monkeypatch.setattr(peaks, "RATIO", np.inf)  # without the scan, these tables are hard
    assert misses() > 0


def test_lbfgs_climbs_to_the_same_optimum(monkeypatch):
    case, climbs, climb = make(2), [], lbfgs.climb
    newton = case.analyse(method="reml").solution
    monkeypatch.setattr(direct, "PATIENCE", 1)
    monkeypatch.setattr(lbfgs, "climb", lambda *given: climbs.append(climb(*given)) or climbs[-1])
    assert_same_fit(case.analyse(method="reml", tol=1e-3).solution, newton, 1e-3)
    assert_allclose(climbs[0], newton._relative, atol=1e-3)
