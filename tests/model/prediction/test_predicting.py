"""The variance of predictions and of simulated responses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.lme4 import fit

from benchmarks.reference import table
from jaxslopes import lmm


def test_prediction_variance_against_dense_algebra():
    data, model = table("penicillin"), fit("penicillin", "reml")
    new = data.iloc[[0, 50, 100]].assign(plate=["a", "new", "new"], sample=["B", "C", "new"])
    variances = model.varcorr().set_index("group").estimate

    def covariance(a, b):
        return sum(variances[g] * (a[g].to_numpy()[:, None] == b[g].to_numpy()) for g in ("plate", "sample"))

    inverse = np.linalg.inv(covariance(data, data) + model.sigma2 * np.eye(len(data)))
    between = covariance(new, data)
    exact = np.diag(covariance(new, new) - between @ inverse @ between.T)
    exact = exact + (1 - (between @ inverse).sum(axis=1)) ** 2 / inverse.sum()
    assert_allclose(model.predict(new, interval="confidence").std_error ** 2, exact)
    assert_allclose(model.predict(new, interval="prediction").std_error ** 2, exact + model.sigma2)


def test_simulated_responses_have_the_fitted_covariance():
    model, rows = fit("sleepstudy", "reml"), table("sleepstudy").iloc[[0, 9, 19]]
    draws, X = model.simulate(rows, draws=20_000), np.array([[1, 0], [1, 9], [1, 9]])
    same = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    expected = same * (X @ model.to_dict()["random"][0]["covariance"] @ X.T) + model.sigma2 * np.eye(3)
    assert_allclose(np.cov(draws), expected, rtol=0.05, atol=90)
    assert_allclose(draws.mean(axis=1), X @ model.fixef().estimate, rtol=0.01)
    assert_allclose(
        model.simulate(rows, draws=5000, conditional=True).mean(axis=1), model.predict(rows), rtol=0.01
    )


def spread(count: int) -> np.ndarray:
    """Evenly spaced values with mean 0 and variance 1."""
    values = np.linspace(-1, 1, count)
    return values / values.std(ddof=1)


def multiples(model, new, interval="confidence", **options) -> np.ndarray:
    found = model.predict(new, interval=interval, **options)
    return ((found.upper - found.prediction) / found.std_error).to_numpy()


@pytest.mark.parametrize("ratio", [0.9, 1.02, 1.1, 3])
def test_a_new_study_has_the_studies_less_the_fixed_columns(ratio):
    studies = {"id": range(20), "y": spread(20) * np.sqrt(0.045 * ratio), "v": 0.045}
    model = lmm("y ~ 1 + (1 | id)", studies, variances="v")
    new = {"id": ["new"], "v": 0.01}
    for interval in ("confidence", "prediction"):
        assert_allclose(multiples(model, new, interval), stats.t.ppf(0.975, 19))
    assert_allclose(multiples(model, new, df=np.inf), stats.norm.ppf(0.975))


def test_several_new_levels_have_the_fewest_degrees_of_freedom():
    rng = np.random.default_rng(0)
    rows = {
        "lab": np.arange(24) // 4,
        "id": range(24),
        "x": rng.normal(size=24),
        "y": rng.normal(size=24),
        "v": 0.3,
    }
    model = lmm("y ~ x + (1 | lab) + (1 | id)", rows, variances="v")
    assert_allclose(multiples(model, {"lab": [0, 9], "id": 99, "x": 0}), stats.t.ppf(0.975, [22, 4]))
    assert_allclose(multiples(model.update("y ~ x"), {"x": [0]}), stats.norm.ppf(0.975))


@pytest.mark.parametrize(("levels", "ratio"), [(20, 1.02), (20, 1.3), (20, 3), (2, 1.5)])
def test_a_new_levels_degrees_of_freedom_do_not_vanish_with_its_variance(levels, ratio):
    """The mean squares between and within levels are `ratio` and 1."""
    y = np.add.outer(spread(levels) * np.sqrt(ratio / 5), spread(5)).ravel()
    model = lmm("y ~ 1 + (1 | g)", {"y": y, "g": np.arange(len(y)) // 5})
    between = ratio * (1 + 1 / levels)
    satterthwaite = (between - 1) ** 2 / (between**2 / (levels - 1) + 1 / (4 * levels))
    df = max(satterthwaite, min(2, levels - 1))
    assert_allclose(multiples(model, {"g": [0, -1]})[1], stats.t.ppf(0.975, df), rtol=1e-4)
