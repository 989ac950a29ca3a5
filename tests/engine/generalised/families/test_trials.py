"""A family whose density is not linear in the trials can be written in its own file."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special as scipy_special
from scipy import stats

import jaxslopes
from jaxslopes.engine.backend import special, xp
from jaxslopes.engine.generalised.families import FAMILIES, Listing
from jaxslopes.engine.generalised.families.binomial import Binomial
from jaxslopes.engine.generalised.families.family import NamedParameter
from jaxslopes.engine.generalised.families.links import expit


class BetaBinomial(Binomial):
    name = "trials"
    named_parameters = (NamedParameter("precision"),)

    def log_density(self, y, eta, parameters):
        n, a, b = _shapes(eta, parameters)
        return (special.betaln(a + n * y, b + n * (1 - y)) - special.betaln(a, b)) / n

    def score(self, y, eta, parameters):
        n, a, b = _shapes(eta, parameters)
        return a * b / (a + b) * (_rise(a, n * y) - _rise(b, n * (1 - y))) / n

    def slopes(self, y, eta, parameters, density):
        n, a, b = _shapes(eta, parameters)
        return [(a * _rise(a, n * y) + b * _rise(b, n * (1 - y)) - (a + b) * _rise(a + b, n)) / n]

    def parameter_scores(self, y, slopes, parameters):
        return slopes[0][:, None]

    def variance(self, eta, trials, reported):
        return super().variance(eta, trials, reported) * (reported[0] + trials) / (reported[0] + 1)


def _shapes(eta, parameters):
    precision = xp.exp(parameters.free[0])
    return xp.maximum(parameters.trials, 1), precision * expit(eta), precision * expit(-eta)


def _rise(shape, count):
    return special.digamma(shape + count) - special.digamma(shape)


@pytest.mark.parametrize(("method", "tolerance"), [("quadrature", 1e-4), ("ep", 0.02), ("laplace", 0.2)])
def test_its_likelihood_is_scipys(method, tolerance, monkeypatch):
    monkeypatch.setitem(FAMILIES, "trials", Listing(__name__, "BetaBinomial", ("logit",)))
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(20), 10)
    n = rng.integers(5, 20, len(g))
    mean = scipy_special.expit(0.5 * rng.normal(size=20)[g])
    data = pd.DataFrame(
        {"s": stats.betabinom.rvs(n, 8 * mean, 8 * (1 - mean), random_state=rng), "n": n, "g": g}
    )
    model = jaxslopes.glmm("cbind(s, n - s) ~ 1 + (1 | g)", data, family="trials", method=method)
    found = model.to_dict()
    effects = np.linspace(-6, 6, 121)
    mean = scipy_special.expit(
        found["fixed"]["Intercept"] + found["random"][0]["covariance"][0][0] ** 0.5 * effects
    )
    shapes = found["precision"] * mean, found["precision"] * (1 - mean)
    rows = stats.betabinom.logpmf(data.s.to_numpy()[:, None], n[:, None], *shapes)
    by_level = rows.reshape(20, 10, -1).sum(axis=1) + stats.norm.logpdf(effects)
    assert model.converged
    assert_allclose(
        model.log_likelihood, scipy_special.logsumexp(by_level, b=0.1, axis=1).sum(), atol=tolerance
    )
    assert_allclose(found["precision"], 8, rtol=0.4)
    assert_allclose(model.overdispersion().ratio, 1, atol=0.15)
