"""A family that is defined here, and listed in one line, works everywhere that the package's own do."""

import importlib
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxslopes
from jaxslopes.cli import arguments
from jaxslopes.cli.main import main
from jaxslopes.engine.backend import xp
from jaxslopes.engine.generalised.families import FAMILIES, Family, Listing
from jaxslopes.engine.generalised.families.family import NamedParameter
from jaxslopes.engine.generalised.families.links import expit, softplus
from jaxslopes.sklearn import MixedRegressor

FORMULA = "y ~ x + (1 | g)"
LEVELS, EACH = 20, 15


class Dagum(Family):
    """`P(Y ≤ y) = (1 + exp(-z))⁻ᵃ`, with `z = c(log y - η)`. SciPy calls it `burr`.

    The free parameters are the logarithms of c and a. The second is reported as `1 / (1 + a)`, which is bounded
    and falls as its free form rises.
    """

    name = "dagum"
    support = "positive"
    discrete = False
    multiplicative = False
    ratios = {"log": "median"}
    named_parameters = (
        NamedParameter("power"),
        NamedParameter("tail", lambda free: expit(-free), lambda value: xp.log(1 / value - 1)),
    )

    def allows(self, y, weights):
        return y > 0

    def start(self, y, weights):
        return xp.log(y)

    def log_density(self, y, eta, parameters):
        c, a = xp.exp(parameters.free)
        z = c * (xp.log(y) - eta)
        return -z - (a + 1) * softplus(-z)

    def score(self, y, eta, parameters):
        c, a = xp.exp(parameters.free)
        return c * (1 - (a + 1) * expit(c * (eta - xp.log(y))))

    def constant(self, y, weights, parameters):
        return weights * (parameters.free.sum() - xp.log(y))

    def slopes(self, y, eta, parameters, density):
        c, a = xp.exp(parameters.free)
        z = c * (xp.log(y) - eta)
        return [z * ((a + 1) * expit(-z) - 1), -a * softplus(-z)]

    def parameter_scores(self, y, slopes, parameters):
        return 1 + xp.stack(slopes, axis=1)

    def mean(self, eta, reported):
        return _moment(1, eta, reported)

    def variance(self, eta, trials, reported):
        return _moment(2, eta, reported) - _moment(1, eta, reported) ** 2

    def cdf(self, outcomes, eta, trials, reported):
        return expit(reported[0] * (np.log(outcomes) - eta)) ** (1 / reported[1] - 1)

    def draw(self, rng, eta, trials, reported):
        uniform = rng.random(len(eta))
        return np.exp(eta + special.logit(uniform ** (1 / (1 / reported[1] - 1))) / reported[0])

    def latent_variance(self, mean, reported):
        return float(special.polygamma(1, [1, 1 / reported[1] - 1]).sum() / reported[0] ** 2)


def _moment(order, eta, reported):
    c, a = reported[0], 1 / reported[1] - 1
    return np.exp(order * eta) * a * special.beta(a + order / c, 1 - order / c)


def burr(eta, power, tail):
    return stats.burr(power, 1 / tail - 1, scale=np.exp(eta))


@pytest.fixture(scope="module", autouse=True)
def listed():
    """The command line reads the list when it is imported."""
    FAMILIES["dagum"] = Listing(__name__, "Dagum", ("log",))
    importlib.reload(arguments)
    yield
    del FAMILIES["dagum"]
    importlib.reload(arguments)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(LEVELS), EACH)
    x = rng.normal(size=len(g))
    eta = 0.5 + 0.3 * x + 0.3 * rng.normal(size=LEVELS)[g]
    return pd.DataFrame({"y": burr(eta, 5, 0.5).rvs(random_state=rng), "x": x, "g": g})


@pytest.fixture(scope="module")
def model(listed, data):
    return jaxslopes.glmm(FORMULA, data, family="dagum", method="quadrature")


def deviance(data, intercept, slope, sd, power, tail):
    """From SciPy's density, with each level's effect summed over a fine grid."""
    effects = np.linspace(-6, 6, 81)
    eta = intercept + slope * data.x.to_numpy()[:, None] + sd * effects
    rows = stats.burr.logpdf(data.y.to_numpy()[:, None], power, 1 / tail - 1, scale=np.exp(eta))
    by_level = rows.reshape(LEVELS, EACH, -1).sum(axis=1) + stats.norm.logpdf(effects)
    return -2 * special.logsumexp(by_level, b=effects[1] - effects[0], axis=1).sum()


def estimates(model):
    found = model.to_dict()
    sd = found["random"][0]["covariance"][0][0] ** 0.5
    return np.array([*found["fixed"].values(), sd, found["power"], found["tail"]])


def least_deviance(data, start, held=None):
    bounds = [(-1, 2), (-1, 1), (0.05, 1), (2, 10), (0.05, 0.95)]
    if held is not None:
        bounds[held] = (start[held], start[held])
    return optimize.minimize(lambda point: deviance(data, *point), start, method="SLSQP", bounds=bounds)


def test_the_fit_maximises_scipys_likelihood(model, data):
    best = least_deviance(data, np.array([0.5, 0.3, 0.3, 5, 0.5]))
    assert model.converged
    assert_allclose(-2 * model.log_likelihood, best.fun, atol=1e-3)
    assert_allclose(estimates(model), best.x, rtol=3e-3)
    assert_allclose(model.aic, best.fun + 2 * 5, atol=1e-3)


def test_the_reports_name_its_parameters(model):
    power, tail = estimates(model)[3:]
    assert "Family: dagum (log link)" in model.summary()
    assert f"Power: {power:.5g} (standard error" in model.summary()
    assert f"Tail: {tail:.5g} (standard error" in model.summary()
    assert model.shape is None
    assert list(model.ratios())[0] == "median_ratio"
    with pytest.raises(jaxslopes.InputError, match="only counts"):
        model.overdispersion()


@pytest.mark.parametrize(("name", "place"), [("power", 3), ("tail", 4)])
def test_profile_limits_raise_scipys_deviance_by_the_quantile(model, data, name, place):
    limits = model.confint(name).loc[name]
    assert limits.lower < estimates(model)[place] < limits.upper
    for limit in limits:
        start = estimates(model)
        start[place] = limit
        rise = least_deviance(data, start, place).fun + 2 * model.log_likelihood
        assert_allclose(rise, stats.chi2.ppf(0.95, 1), atol=0.02)
    assert_allclose(model.confint(name, method="wald").loc[name], limits, rtol=0.06)


def test_the_bootstrap_follows_each_parameter(model):
    limits = model.confint(["power", "tail"], method="bootstrap", draws=12)
    assert_allclose(limits, model.confint(["power", "tail"], method="wald"), rtol=0.35)


def test_residuals_and_draws_follow_scipys_distribution(model, data):
    truth = burr(model.predict(data, scale="link"), *estimates(model)[3:])
    assert_allclose(model.fitted(), truth.mean())
    assert_allclose(model.residuals(kind="pearson"), (data.y - truth.mean()) / truth.std(), atol=1e-9)
    # Levels have many rows, so leaving one out changes its distribution only a little.
    assert np.median(abs(model.residuals(kind="quantile") - stats.norm.ppf(truth.cdf(data.y)))) < 0.05
    draws = model.simulate(data, draws=20, conditional=True)
    assert stats.kstest(truth.cdf(draws.T).ravel(), "uniform").pvalue > 0.01


def test_a_saved_model_opens_unless_a_parameter_is_missing(model, data, tmp_path):
    model.save(tmp_path / "whole.model")
    loaded = jaxslopes.load(tmp_path / "whole.model")
    assert loaded.summary() == model.summary()
    assert_allclose(loaded.predict(data, average=True), model.predict(data, average=True))
    with (
        zipfile.ZipFile(tmp_path / "whole.model") as whole,
        zipfile.ZipFile(tmp_path / "cut.model", "w") as cut,
    ):
        header = json.loads(whole.read("model.json"))
        del header["generalised"]["parameters"][1], header["generalised"]["errors"][1]
        for name in whole.namelist():
            cut.writestr(name, json.dumps(header) if name == "model.json" else whole.read(name))
    with pytest.raises(jaxslopes.InputError, match="its family is inconsistent"):
        jaxslopes.load(tmp_path / "cut.model")


def test_the_command_line_offers_it(model, data, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    assert "or dagum" in " ".join(capsys.readouterr().out.split())
    data.to_csv(tmp_path / "data.csv", index=False)
    flags = ["--formula", FORMULA, "--family", "dagum", "--method", "quadrature", "--json"]
    assert main(["fit", str(tmp_path / "data.csv"), *flags]) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["tail"], estimates(model)[4], rtol=1e-5)


def test_the_compiled_fit_gives_its_parameters_by_name(model, data):
    X = np.column_stack([np.ones(len(data)), data.x])
    terms = [jaxslopes.Term(data.g.to_numpy(), X[:, :1], LEVELS)]
    found = jaxslopes.fit(data.y.to_numpy(), X, terms, family="dagum").family_parameters
    assert_allclose([found["power"], found["tail"]], estimates(model)[3:], rtol=3e-3)


def test_it_is_a_regressor(model, data):
    estimator = MixedRegressor("x + (1 | g)", family="dagum").fit(data[["x", "g"]], data.y)
    assert_allclose(estimator.predict(data), model.predict(data, average=True), rtol=3e-3)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(-y) ~ x + (1 | g)", "in row 1: it must be positive"),
        ("I(0 * y + 2) ~ x + (1 | g)", "is constant"),
        ("y ~ x + (1 | row)", "one row in every level"),
    ],
)
def test_it_refuses_what_it_cannot_fit(data, formula, message):
    with pytest.raises(jaxslopes.InputError, match=message):
        jaxslopes.glmm(formula, data.assign(row=data.index), family="dagum")


def test_a_shared_link_does_not_nest_families(data):
    counts = data.assign(y=np.ceil(data.y))
    fits = [jaxslopes.glmm(FORMULA, counts, family=name) for name in ("poisson", "dagum")]
    with pytest.raises(jaxslopes.InputError, match="neither is nested"):
        jaxslopes.anova(*fits)


@pytest.mark.parametrize("name", FAMILIES)
def test_nothing_depends_on_a_familys_name(name, data, monkeypatch):
    family = FAMILIES[name].load()
    assert family.name == name
    monkeypatch.setitem(globals(), "Renamed", type("Renamed", (family,), {"name": "renamed"}))
    monkeypatch.setitem(FAMILIES, "renamed", Listing(__name__, "Renamed", FAMILIES[name].links))
    rng = np.random.default_rng(0)
    counts = data.assign(y=rng.poisson(data.y * rng.gamma(2, 0.5, len(data))).clip(max=9))
    if not family.discrete:
        counts = data.assign(y=data.y / (1 + data.y))
    formula = "cbind(y, 9 - y) ~ x + (1 | g)" if family.has_trials else FORMULA
    own, renamed = (jaxslopes.glmm(formula, counts, family=each) for each in (name, "renamed"))
    assert renamed.summary() == own.summary().replace(f"Family: {name}", "Family: renamed")
    assert renamed.to_dict() == own.to_dict() | {"family": "renamed"}
    assert renamed.confint(method="wald").equals(own.confint(method="wald"))
    assert renamed.residuals(kind="quantile").equals(own.residuals(kind="quantile"))
    assert np.array_equal(renamed.simulate(counts), own.simulate(counts))
