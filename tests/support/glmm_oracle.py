"""Small generalised models, and their likelihoods from SciPy's distributions and dense algebra."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxslopes

LATENT = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
KINDS = [
    ("binomial", "logit"),
    ("binomial", "probit"),
    ("binomial", "cloglog"),
    ("poisson", "log"),
    ("negative_binomial", "log"),
    ("ordinal", "logit"),
    ("ordinal", "probit"),
]


def table(family, link, rows=400, levels=(14, 9), seed=0, scale=1.0):
    """a has an intercept and a slope, and b an intercept."""
    rng = np.random.default_rng(seed)
    a, b = (rng.integers(0, count, rows) for count in levels)
    x, o = rng.normal(size=rows), rng.uniform(-0.3, 0.3, rows)
    u, v = rng.normal(size=(2, levels[0])), rng.normal(size=levels[1])
    eta = 0.2 + 0.4 * x + o + scale * (0.8 * u[0, a] + 0.5 * u[1, a] * x + 0.5 * v[b])
    trials = rng.integers(1, 4, rows) if family == "binomial" else np.ones(rows, int)
    if family == "binomial":
        y = rng.binomial(trials, LATENT[link].cdf(eta)) / trials
    elif family == "gaussian":
        trials = rng.uniform(0.5, 2, rows)
        y = eta + rng.normal(size=rows) / np.sqrt(trials)
    elif family == "ordinal":
        y = np.digitize(eta + LATENT[link].rvs(size=rows, random_state=rng), [-1, 0.2, 1.3])
    elif family == "poisson":
        y = rng.poisson(np.exp(eta + 0.5))
    elif family == "negative_binomial":
        y = rng.poisson(np.exp(eta + 0.5) * rng.gamma(2, 0.5, rows))
    elif family == "gamma":
        y = rng.gamma(3, np.exp(eta + 0.5) / 3)
    elif family == "beta":
        y = rng.beta(8 * LATENT[link].cdf(eta), 8 * LATENT[link].sf(eta) + 1e-9).clip(1e-12, 1 - 1e-12)
    elif family == "beta_binomial":
        trials = rng.integers(4, 16, rows)
        y = (
            rng.binomial(trials, rng.beta(5 * LATENT[link].cdf(eta), 5 * LATENT[link].sf(eta) + 1e-9))
            / trials
        )
    elif family == "tweedie":  # with φ = 1.2 and a power of 1.4
        y = rng.gamma(1.5 * rng.poisson(np.exp(0.6 * eta) / 0.72), 0.48 * np.exp(0.4 * eta))
    elif family == "nbinom1":
        y = rng.poisson(rng.gamma(np.exp(eta + 1) / 1.5, 1.5))
    else:
        raise NotImplementedError(f"say here how to draw a response of the {family} family")
    return pd.DataFrame({"y": y, "x": x, "o": o, "a": a, "b": b, "w": trials})


def tweedie_log_density(y, mean, phi, power, events=range(1, 80)):
    """Of a Poisson number of gammas, summed over these numbers."""
    expected, scale = mean ** (2 - power) / (phi * (2 - power)), phi * (power - 1) * mean ** (power - 1)
    j = np.reshape(events, (-1,) + (1,) * np.broadcast(y, mean, phi).ndim)
    amounts = stats.gamma.logpdf(np.where(y > 0, y, 1), j * (2 - power) / (power - 1), scale=scale)
    return np.where(y > 0, special.logsumexp(stats.poisson.logpmf(j, expected) + amounts, axis=0), -expected)


def fit(random, rows, family, link=None, **options):
    formula = f"y ~ x + offset(o) + {random}"
    return jaxslopes.glmm(formula, rows, family=family, link=link, weights="w", **options)


@dataclass
class Likelihood:
    """Of a fit's model, as a function of its fixed effects, family parameters and covariances' Cholesky factors."""

    model: object
    rows: pd.DataFrame

    def __post_init__(self):
        self.fit = fit = self.model.to_dict()
        own = fit.get("thresholds") or [np.log(fit[name]) for name in ("shape", "phi") if name in fit]
        own = own + ([special.logit(fit["power"] - 1)] if "power" in fit else [])
        roots = [
            np.linalg.cholesky(t["covariance"])[np.tril_indices(len(t["columns"]))] for t in fit["random"]
        ]
        parts = [list(fit["fixed"].values()), own, *roots]
        self.estimate, self.ends = np.concatenate(parts), np.cumsum(list(map(len, parts)))[:-1]

    def columns(self, names):
        return self.rows.assign(Intercept=1.0)[list(names)].to_numpy()

    def log_density(self, eta, own):
        """`eta` has the rows on its last axis."""
        y, w, family = self.rows.y.to_numpy(), self.rows.w.to_numpy(), self.fit["family"]
        if family == "poisson":
            return stats.poisson.logpmf(y, np.exp(eta))
        if family == "negative_binomial":
            return stats.nbinom.logpmf(y, np.exp(own[0]), special.expit(own[0] - eta))
        if family == "gamma":
            return stats.gamma.logpdf(y, np.exp(own[0]), scale=np.exp(eta - own[0]))
        if family == "nbinom1":
            return stats.nbinom.logpmf(y, np.exp(eta - own[0]), special.expit(-own[0]))
        if family == "tweedie":
            return tweedie_log_density(y, np.exp(eta), np.exp(own[0]), 1 + special.expit(own[1]))
        latent = LATENT[self.fit["link"]]
        if family in ("beta", "beta_binomial"):
            shapes = np.exp(own[0]) * latent.cdf(eta), np.exp(own[0]) * latent.sf(eta)
            if family == "beta":
                return stats.beta.logpdf(y, *shapes)
            return stats.betabinom.logpmf(np.round(y * w), w, *shapes)
        if family == "binomial":
            successes = np.round(y * w)
            ways = np.log(special.comb(w, successes))
            return ways + successes * latent.logcdf(eta) + (w - successes) * latent.logsf(eta)
        edges = np.r_[-np.inf, own, np.inf]
        return np.log(np.maximum(latent.cdf(edges[y + 1] - eta) - latent.cdf(edges[y] - eta), 1e-300))

    def unpack(self, parameters):
        """The fixed predictor, the family's parameters, and each term's ids and columns for spherical effects."""
        beta, own, *entries = np.split(parameters, self.ends)
        terms = []
        for term, values in zip(self.fit["random"], entries, strict=True):
            root = np.zeros((len(term["columns"]),) * 2)
            root[np.tril_indices(len(root))] = values
            terms.append((self.rows[term["group"]].to_numpy(), self.columns(term["columns"]) @ root))
        return self.columns(self.fit["fixed"]) @ beta + self.rows.o.to_numpy(), own, terms

    def laplace(self, parameters):
        fixed, own, terms = self.unpack(parameters)
        Z = np.hstack(
            [(np.eye(i.max() + 1)[i][:, :, None] * z[:, None]).reshape(len(z), -1) for i, z in terms]
        )
        v, h = np.zeros(Z.shape[1]), 0.01
        for _ in range(30):
            f = self.log_density(fixed + Z @ v + h * np.arange(-2, 3)[:, None], own)
            slope, bend = np.array([[1, -8, 0, 8, -1], [1, -16, 30, -16, 1]]) @ f / [[12 * h], [12 * h * h]]
            precision = np.eye(len(v)) + Z.T * bend @ Z
            # Far from the mode, a density that is not log-concave can send Newton's step downhill.
            definite = np.linalg.eigvalsh(precision)[0] > 0
            metric = precision if definite else np.eye(len(v)) + Z.T * abs(bend) @ Z
            step = np.linalg.solve(metric, Z.T @ slope - v)
            if abs(step).max() < 1e-8:
                return f[2].sum() - (v @ v + np.linalg.slogdet(precision)[1]) / 2
            v += step / max(abs(step).max(), 1)
        raise AssertionError("the mode was not found")

    def exact(self, parameters, points=None):
        """For one term, by the trapezoid rule on a fixed grid."""
        fixed, own, [(ids, Z)] = self.unpack(parameters)
        axis = np.linspace(-5.5, 5.5, points or (111 if Z.shape[1] == 1 else 45))
        grid = np.stack(np.meshgrid(*[axis] * Z.shape[1]), axis=-1).reshape(-1, Z.shape[1])
        prior = np.sum(stats.norm.logpdf(grid) + np.log(axis[1] - axis[0]), axis=1)
        by_level = self.log_density(fixed + grid @ Z.T, own) @ np.eye(ids.max() + 1)[ids]
        return special.logsumexp(by_level + prior[:, None], axis=0).sum()


def derivatives(function, at, h=4e-3):
    """The gradient and the Hessian, by central differences."""
    steps, centre = h * np.eye(len(at)), function(at)
    up, down = (np.array([function(at + sign * step) for step in steps]) for sign in (1, -1))
    bends = up + down - 2 * centre
    hessian = np.diag(bends)
    for i, j in zip(*np.triu_indices(len(at), 1), strict=True):
        both = function(at + steps[i] + steps[j]) + function(at - steps[i] - steps[j]) - 2 * centre
        hessian[i, j] = hessian[j, i] = (both - bends[i] - bends[j]) / 2
    return (up - down) / (2 * h), hessian / h**2


def assert_maximises(model, likelihood, function):
    """The value, the distance to the optimum in standard errors, and those errors."""
    assert model.converged and abs(model.log_likelihood - function(likelihood.estimate)) < 1e-4
    gradient, hessian = derivatives(function, likelihood.estimate)
    covariance = np.linalg.inv(-hessian)
    assert gradient @ covariance @ gradient < 0.003**2
    errors = list(model.fixef().std_error)
    errors += list(model.thresholds().std_error) if model.family == "ordinal" else []
    assert_allclose(errors, np.sqrt(np.diag(covariance))[: len(errors)], rtol=3e-3)


def same(a, b):
    assert a.converged and b.converged
    assert_allclose(a.fixef()[["estimate", "std_error"]], b.fixef()[["estimate", "std_error"]], rtol=2e-3)
    assert_allclose(a.varcorr().estimate, b.varcorr().estimate, rtol=2e-3)
