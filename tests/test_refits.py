"""`update`, tests of random terms, singular fits, and intervals by profile and by bootstrap."""

import glmm_oracle
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from study import study

from benchmarks import glmm_reference, reference
from jaxslopes import InputError, glmm, lmm, load


@pytest.fixture(scope="module")
def model():
    return lmm(
        "y ~ a * b + x + (1 + t | subj) + (1 | item)", study(), weights="w", method="ml", contrasts="sum"
    )


@pytest.mark.parametrize(
    ("change", "formula"),
    [
        (". ~ . - a:b", "y ~ a + b + x + (1 + t | subj) + (1 | item)"),
        ("~ . - (1|item) - x", "y ~ a + b + a:b + (1 + t | subj)"),
        ("log(.) ~ . - a*b - 1 + offset(t)", "log(y) ~ 0 + x + offset(t) + (1 + t | subj) + (1 | item)"),
        (". ~ . - (t | subj) + (1 | subj) + x:a", "y ~ a + b + x + a:b + x:a + (1 | item) + (1 | subj)"),
        (". ~ x + (1 | subj)", "y ~ x + (1 | subj)"),
    ],
)
def test_update_is_a_fresh_fit(model, change, formula):
    updated, fresh = model.update(change), lmm(formula, study(), weights="w", method="ml", contrasts="sum")
    assert updated.formula == formula and updated.summary() == fresh.summary()


def test_update_changes_options_and_refuses_mistakes(model, tmp_path):
    assert (
        model.update("w ~ x + (1 | subj)", family="poisson", weights=None).update(family="gaussian").method
        == "reml"
    )
    for change, options, message in [
        (". ~ . - dose", {}, "no fixed term dose"),
        (". ~ . - (1 | subj)", {}, r"no term \(1 \| subj\)"),
        (None, {"REML": False}, "no option 'REML'"),
    ]:
        with pytest.raises(InputError, match=message):
            model.update(change, **options)
    model.save(tmp_path / "model")
    with pytest.raises(InputError, match="data="):
        load(tmp_path / "model").update()
    assert load(tmp_path / "model").update(data=study()).summary() == model.summary()


@pytest.mark.parametrize(
    ("column", "value"), [("y", 1.0), ("x", 5.001), ("t", 0.5), ("item", "i07"), ("w", 40.0)]
)
def test_a_changed_table_is_refused(column, value):
    rows = study()
    model = lmm("y ~ x + (1 + t | subj) + (1 | item)", rows, weights="w")
    rows.loc[3, "dose"] = 9
    assert model.update().log_likelihood == model.log_likelihood
    rows.loc[3, column] = value
    for call in (model.update, model.confint, model.ranova, lambda: model.fixef(df="kenward-roger")):
        with pytest.raises(InputError, match="has changed since the fit"):
            call()


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_only_random_term_is_tested_against_least_squares(method):
    rows = study().query("item < 'i03' and subj < 's08'")
    model, X = (
        lmm("x ~ t + (1 | subj)", rows.assign(x=rows.x + rows.y / 2), method=method),
        np.c_[rows.t * 0 + 1, rows.t],
    )
    df, [squares] = len(rows) - 2 * (method == "reml"), np.linalg.lstsq(X, rows.x + rows.y / 2)[1]
    plain = (
        -(df * (1 + np.log(2 * np.pi * squares / df)) + (method == "reml") * np.linalg.slogdet(X.T @ X)[1])
        / 2
    )
    [test] = model.ranova().itertuples()
    assert_allclose(
        [test.log_likelihood, test.p_value], [plain, stats.chi2.sf(2 * (model.log_likelihood - plain), 1) / 2]
    )
    assert test.statistic > 0.1


def test_a_generalised_fits_random_terms():
    rows = glmm_oracle.table("poisson", "log")
    table = glmm("y ~ 1 + (1 | a)", rows, family="poisson").ranova()
    assert_allclose(table.log_likelihood, stats.poisson.logpmf(rows.y, rows.y.mean()).sum(), atol=1e-3)
    table = glmm("y ~ x + (1 + x || a) + (1 + x | b)", rows, family="poisson").ranova()
    assert table.df.to_dict() == {
        "Intercept in (1 + x || a)": 1,
        "x in (1 + x || a)": 1,
        "x in (1 + x | b)": 2,
    }


def test_a_singular_fit_names_its_term():
    model = lmm("y ~ a + t + (1 + t | subj) + (1 + w | item)", study())
    assert (
        model.singular and "In (1 + w | item), only 1 of its 2 principal components varies" in model.summary()
    )
    assert (
        model.simpler_formula() == "y ~ a + t + (1 + t | subj) + (1 | item)"
        and model.simpler_formula() in model.summary()
    )
    assert not model.update(model.simpler_formula()).singular
    components, covariance = (
        model.principal_components()["item"],
        np.array(model.to_dict()["random"][1]["covariance"]),
    )
    loadings = components[["Intercept", "w"]].to_numpy()
    assert_allclose(loadings.T * components.sd.to_numpy() ** 2 @ loadings, covariance, atol=1e-9)
    alone = lmm("Yield ~ 1 + (1 | Batch)", reference.table("dyestuff2"))
    assert "the variance of Intercept is zero" in alone.summary() and alone.simpler_formula() is None
    assert alone.confint().lower.iloc[0] == 0 and alone.ranova().p_value.iloc[0] == 1


@pytest.mark.parametrize(("family", "method"), [("binomial", "quadrature"), ("negative_binomial", "laplace")])
def test_a_generalised_profile_against_the_oracle(family, method):
    rows = glmm_oracle.table(family, "logit", rows=150, levels=(12, 1))
    model = glmm_oracle.fit("(1 | a)", rows, family, method=method)
    oracle, limits = glmm_oracle.Likelihood(model, rows), model.confint()
    function, places = (
        oracle.exact if method == "quadrature" else oracle.laplace,
        {"x": 1, "sd(Intercept | a)": -1},
    )
    for name, place in (places | ({"shape": 2} if model.shape else {})).items():
        place %= len(oracle.estimate)
        for limit in np.log(limits.loc[name]) if name == "shape" else limits.loc[name]:
            start = np.delete(oracle.estimate, place)
            best = optimize.minimize(
                lambda v, i=place, x=limit: -function(np.insert(v, i, x)), start, tol=1e-3, jac="3-point"
            )
            assert_allclose(2 * (model.log_likelihood + best.fun), 3.8415, atol=0.01)


def test_the_bootstrap_and_the_delta_method_near_the_profile():
    model = lmm("Reaction ~ Days + (1 + Days | Subject)", reference.table("sleepstudy"), method="ml")
    profile = model.confint()
    assert list(profile.index[:4]) == [
        "sd(Intercept | Subject)",
        "sd(Days | Subject)",
        "cor(Intercept, Days | Subject)",
        "sigma",
    ]
    for other in (model.confint(method="bootstrap", draws=150), model.confint(method="wald")):
        assert (abs(other - profile).max(axis=1) < 0.3 * (profile.upper - profile.lower)).all()
    again, other = (model.confint("Days", method="bootstrap", draws=5, seed=s).to_numpy() for s in (0, 1))
    assert (again == model.confint("Days", method="bootstrap", draws=5).to_numpy()).all() and (
        again != other
    ).all()


def test_a_generalised_bootstrap(capsys):
    model = glmm(glmm_reference.ANSWERS["cbpp"]["formula"], glmm_reference.table("cbpp"))
    limits, fixed = (
        model.confint(method="bootstrap", draws=60, level=0.8, progress=True).iloc[1:],
        model.fixef(level=0.8),
    )
    assert (abs(limits - fixed[["lower", "upper"]]).max(axis=1) < 0.8 * fixed.std_error).all()
    assert "bootstrap fit 60 of 60" in capsys.readouterr().err


def test_a_weighted_fixed_effects_profile_is_a_likelihood_ratio(model):
    for limit in model.confint("x").iloc[0]:
        held = model.update(f". ~ . - x + offset({limit} * x)")
        assert_allclose(2 * (model.log_likelihood - held.log_likelihood), 3.8415, atol=0.005)


def test_a_correlations_profile_does_not_stick_where_a_variance_is_zero():
    rng = np.random.default_rng(2)
    g, Z = np.arange(80) % 10, np.c_[np.ones(80), rng.normal(size=80), rng.normal(size=80)]
    y = np.sum(Z * (rng.normal(size=(10, 3)) * [0.6, 0.45, 0.3])[g], axis=1) + rng.normal(size=80)
    model = lmm("y ~ x + (1 + x + z | g)", {"y": y, "g": g, "x": Z[:, 1], "z": Z[:, 2]}, method="ml")
    limit = model.confint("cor(Intercept, x | g)").lower.iloc[0]

    def deviance(v):
        root = np.array([[abs(v[0]), 0, 0], [abs(v[1]) * limit, v[1] * (1 - limit**2) ** 0.5, 0], v[2:5]])
        V = (g[:, None] == g) * (Z @ root @ root.T @ Z.T) + np.exp(v[5]) * np.eye(80)
        return -2 * stats.multivariate_normal.logpdf(y, Z[:, :2] @ v[6:], V)

    best = min(optimize.minimize(deviance, rng.uniform(0.1, 0.5, 8), tol=1e-3).fun for _ in range(2))
    assert_allclose(best + 2 * model.log_likelihood, 3.8415, atol=0.01)


def test_a_correlation_near_one_keeps_its_interval():
    model = lmm(
        "Reaction ~ year + (1 + year | Subject)", reference.table("sleepstudy").eval("year = Days + 2000")
    )
    profile, wald = (
        1 + model.confint("cor(Intercept, year | Subject)", method=m) for m in ("profile", "wald")
    )
    assert_allclose(profile, wald, rtol=0.25)
