import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxslopes


def true_log_likelihood(table, fit, log_density):
    """For `y ~ x + (1 | g)`, on a fine grid. The levels' rows are together, and equal in number."""
    grid = np.linspace(-7, 7, 4001)
    sd = np.sqrt(fit["random"][0]["covariance"][0][0])
    eta = (fit["fixed"]["Intercept"] + fit["fixed"]["x"] * table.x.to_numpy())[:, None] + sd * grid
    by_level = log_density(table.y.to_numpy()[:, None], np.exp(eta)).reshape(30, -1, len(grid)).sum(axis=1)
    return special.logsumexp(by_level + stats.norm.logpdf(grid), b=grid[1] - grid[0], axis=1).sum()


@pytest.mark.parametrize(("seed", "empty", "intercept", "gain"), [(5, 5, 3, -0.01), (12, 4, 4, 10)])
def test_levels_of_zeros_get_the_higher_of_two_peaks(seed, empty, intercept, gain):
    """Laplace's method finds the peak with a large variance, which is the higher in the first table alone."""
    rng = np.random.default_rng(seed)
    g, x = np.repeat(range(30), 6), rng.normal(size=180)
    y = rng.poisson(np.exp(intercept + 0.5 * x + 0.7 * rng.normal(size=30)[g]))
    table = pd.DataFrame({"y": y * (rng.random(180) > 0.2) * (g >= empty), "x": x, "g": g})

    def reached(method):
        fit = jaxslopes.glmm("y ~ x + (1 | g)", table, family="poisson", zero_inflation="~ 1", method=method)
        extra = special.expit(fit.to_dict()["zero"]["fixed"]["Intercept"])

        def log_density(y, mean):
            own = np.log1p(-extra) + stats.poisson.logpmf(y, mean)
            return np.where(y == 0, np.logaddexp(own, np.log(extra)), own)

        return true_log_likelihood(table, fit.to_dict(), log_density)

    assert reached("ep") > reached("laplace") + gain


def test_one_search_by_quadrature_survives_long_steps_in_the_dispersion():
    rng = np.random.default_rng(4)
    rng.choice(3, 4)
    g, x = np.repeat(range(30), 8), rng.normal(size=240)
    mean = np.exp(3 + 0.5 * x + 2 * rng.normal(size=30)[g])
    rng.integers(1, 15, 240)
    table = pd.DataFrame({"y": rng.poisson(rng.gamma(mean / 3, 3)), "x": x, "g": g})
    fit = jaxslopes.glmm("y ~ x + (1 | g)", table, family="nbinom1", method="quadrature").to_dict()
    phi = fit["phi"]
    true = true_log_likelihood(table, fit, lambda y, mean: stats.nbinom.logpmf(y, mean / phi, 1 / (1 + phi)))
    assert fit["converged"] and fit["log_likelihood"] == pytest.approx(true, abs=1e-3)
    assert table.y.max() == 10_575  # on these draws φ starts hundreds of times too large
