"""The variance of predictions and of simulated responses."""

import numpy as np
from numpy.testing import assert_allclose
from support.lme4 import fit

from benchmarks.reference import table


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
