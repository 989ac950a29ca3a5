"""`update`."""

import warnings

import pytest
from support.study import study
from support.visits import trial

from jaxslopes import InputError, anova, lmm, load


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
        (None, {"REML": False}, 'write method="ml"'),
        (None, {"speed": 2}, "no option 'speed'"),
    ]:
        with pytest.raises(InputError, match=message):
            model.update(change, **options)
    model.save(tmp_path / "model")
    with pytest.raises(InputError, match="data="):
        load(tmp_path / "model").update()
    assert load(tmp_path / "model").update(data=study()).summary() == model.summary()


def test_a_contrast_goes_with_its_factor():
    larger = lmm("y ~ a + b + (1 | subj)", study(), contrasts={"a": "sum", "b": "sum"})
    expected = lmm("y ~ a + (1 | subj)", study(), contrasts="sum")
    assert larger.update(". ~ . - b").fixef().equals(expected.fixef())


def test_the_residuals_options_are_kept_changed_and_removed():
    table = trial(people=20)
    options = {"correlation": "ar1(t | id)", "dispersion": "~ arm"}
    model = lmm("y ~ x + (1 | id)", table, **options)
    changes = [
        (model.update(". ~ . - (1 | id)"), "y ~ x", options),
        (model.update(dispersion="~ . + x"), "y ~ x + (1 | id)", options | {"dispersion": "~ arm + x"}),
        (model.update(correlation=None, dispersion=None), "y ~ x + (1 | id)", {}),
        (
            model.update(correlation=None, dispersion=None, variances="v"),
            "y ~ x + (1 | id)",
            {"variances": "v"},
        ),
    ]
    for updated, formula, now in changes:
        assert updated.log_likelihood == pytest.approx(lmm(formula, table, **now).log_likelihood)
    # REML fits that differ only in their residuals have the same rows and fixed columns.
    assert anova(changes[2][0], model)["df"].iloc[1] == 2
    with warnings.catch_warnings(action="ignore"):
        assert len(anova(changes[3][0], model)) == 2
    weighted = model.update(". ~ . + visit", weights="v")
    assert len(anova(weighted.update(correlation=None, dispersion=None), weighted)) == 2
    with pytest.raises(InputError, match="different fixed effects"):
        anova(model.update(". ~ . - x + v", dispersion=None), model)


@pytest.mark.parametrize(
    "options", [{"correlation": "ar1(v | id)"}, {"dispersion": "~ v"}, {"variances": "v"}]
)
def test_a_change_to_a_column_of_the_residuals_is_noticed(options):
    table = trial()
    model = lmm("y ~ x", table, **options)
    table.loc[5, "v"] += 0.5
    with pytest.raises(InputError, match="has changed"):
        model.update(method="ml")
