"""`update`."""

import pytest
from support.study import study

from jaxslopes import InputError, lmm, load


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


def test_a_contrast_goes_with_its_factor():
    larger = lmm("y ~ a + b + (1 | subj)", study(), contrasts={"a": "sum", "b": "sum"})
    expected = lmm("y ~ a + (1 | subj)", study(), contrasts="sum")
    assert larger.update(". ~ . - b").fixef().equals(expected.fixef())
