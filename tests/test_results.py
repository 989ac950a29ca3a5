"""Results that could mislead: each is right, or comes with a warning."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from study import quietly, study

from jaxslopes import FitWarning, InputError, anova, lmm, load

DATA = study()


def test_results_by_row_align_with_the_table_or_warn():
    table = DATA.assign(x=DATA.x.where(DATA.t > 0)).sort_values("y")
    model = quietly(lmm, "y ~ x + (1 | subj)", table)
    both = model.fitted(index="labels") + model.residuals(index="labels")
    assert_allclose(table.assign(both=both).both, table.y.where(table.x.notna()))
    with pytest.warns(FitWarning, match='index="labels"'):
        assert model.residuals().equals(model.residuals(index="positions"))
    assert model.fitted(index="positions").index.tolist() == np.flatnonzero(table.x.notna()).tolist()


@pytest.mark.parametrize(
    ("formula", "term", "message"),
    [
        ("a * b", "a", r"only at the baseline of b.*contr.sum.*wald\(\['a', 'a:b'\]\)"),
        ("t * arm", "t", "only at the baseline of arm"),
        ("x * flag", "x", "only at the baseline of flag"),
        ("0 + b", "b", "mean of every level of b is zero"),
    ],
)
def test_a_test_that_is_not_the_terms_own_warns(formula, term, message):
    with pytest.warns(FitWarning, match=message):
        lmm(f"y ~ {formula} + (1 | subj)", DATA).wald(term)


def test_wald_is_lmertests():
    model = lmm("y ~ a * C(b, contr.sum) + (1 | subj)", DATA)
    assert_allclose(model.wald("a").p_value, 0.005039517, rtol=1e-3)
    assert model.wald("C(b,contr.sum):a").df == 2
    test = lmm("y ~ arm * t + (1 | subj)", DATA).wald(["arm", "arm:t"])
    assert_allclose(test.denominator_df, 39.527963, rtol=1e-4)


def test_a_term_without_its_margins_is_tested_whole():
    assert [lmm(f"y ~ {f} + (1 | subj)", DATA).wald(f.split()[-1]).df for f in ("a:b", "x + x:a:b")] == [5, 5]


def test_a_tiny_weight_acts_like_none_in_r_squared():
    tiny, zero = (
        lmm("y ~ x + t + (t | subj)", DATA.assign(w=[w] + [1] * 239), weights="w") for w in (1e-6, 0)
    )
    assert tiny.r_squared() == pytest.approx(zero.r_squared(), abs=2e-3)


def test_an_interaction_in_two_orders_is_one_column():
    table = lmm("y ~ x * t + (1 | subj) + (0 + t:x | subj)", DATA).coef()["subj"]
    assert list(table) == ["Intercept", "x", "t", "x:t"]
    assert_allclose(table.loc["s01", "x:t"], 0.006137, atol=1e-4)  # lme4's, with x:t in both parts


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + arm + (1 | arm)", "separate Intercept for every level of arm"),
        ("copy + (1 | subj)", "every level of subj"),
        ("arm * t + (1 | subj) + (0 + t | arm)", "separate t for every level of arm"),
        ("(1 | subj) + (1 | copy)", "copy and subj divide the rows into the same groups"),
        ("(1 | subj/arm)", "subj and subj:arm divide"),
    ],
)
def test_a_variance_that_the_data_do_not_determine_warns(formula, message):
    with pytest.warns(FitWarning, match=message):
        lmm(f"y ~ {formula}", DATA.assign(copy="c" + DATA.subj))


def test_a_fixed_factor_beside_a_random_one_is_silent():
    assert lmm("y ~ item + arm + (1 | subj) + (1 | arm:b)", DATA).converged


@pytest.mark.parametrize("cell", [("a2", "b3"), ("a1", "b1")])
def test_a_prediction_in_an_empty_cell_warns(cell, tmp_path):
    table = DATA[(DATA.a != cell[0]) | (DATA.b != cell[1])].assign(x=1e6 + DATA.x)
    quietly(lmm, "y ~ x + a * b + (1 | subj)", table).save(tmp_path / "model")
    model = load(tmp_path / "model")
    assert np.isfinite(model.predict(table)).all()
    with pytest.warns(FitWarning, match="do not determine the prediction for row 2"):
        model.predict(pd.concat([table[:1], table[:1].assign(a=cell[0], b=cell[1])]))


def test_anova_needs_the_same_rows_and_not_the_same_table():
    table = DATA.assign(x=DATA.x.drop([3, 50, 51, 200]))
    small = lmm("y ~ t + (1 | subj)", table.dropna(), method="ml")
    large = quietly(lmm, "y ~ t + x + (1 | subj)", table, method="ml")
    assert_allclose(anova(small, large).statistic.iloc[1], 38.17139, atol=1e-3)

    table = DATA.assign(y=DATA.y.mask(DATA.index < 2, 9), x=DATA.x.drop(0), w=DATA.w.drop(1))
    with pytest.raises(InputError, match="differ in their rows"):
        anova(*(quietly(lmm, f"y ~ {terms} + (1 | subj)", table, method="ml") for terms in ("x", "w + t")))
