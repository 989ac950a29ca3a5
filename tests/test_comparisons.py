"""Tests, means and printed tables, beyond what R's recorded answers cover."""

import pickle

import glmm_oracle
import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from study import quietly, study

import jaxslopes
from jaxslopes import InputError, anova, glmm, lmm, load, multiplicity

FORMULA = "y ~ a * b + x + (1 + t | subj) + (1 | item)"


@pytest.fixture(scope="module")
def rows():
    return study().drop(index=range(3, 240, 7))


@pytest.fixture(scope="module")
def model(rows):
    return lmm(FORMULA, rows, weights="w")


def test_weighted_kenward_roger_against_dense_algebra(model, rows):
    X = np.column_stack([model._record.blueprint.fixed.apply(rows)])
    subj, item = (rows[g].to_numpy(object)[:, None] == rows[g].to_numpy(object) for g in ("subj", "item"))
    t, one = rows.t.to_numpy(), np.ones(len(rows))
    G = [
        subj * 1.0,
        subj * np.outer(t, t),
        subj * (np.outer(t, one) + np.outer(one, t)),
        item * 1.0,
        np.diag(1 / rows.w),
    ]
    inverse = np.linalg.inv(np.tensordot(model.varcorr().estimate, G, axes=1))
    phi = np.linalg.inv(X.T @ inverse @ X)
    projection, S = inverse - inverse @ X @ phi @ X.T @ inverse, inverse @ X
    W = 2 * np.linalg.inv([[np.trace(projection @ a @ projection @ b) for a in G] for b in G])
    bias = sum(W[i, j] * S.T @ a @ projection @ b @ S for i, a in enumerate(G) for j, b in enumerate(G))
    slopes = np.array([np.diag(phi @ S.T @ each @ S @ phi) for each in G])
    ours = model.fixef(df="kenward-roger")
    assert_allclose(ours.std_error, np.sqrt(np.diag(phi + 2 * phi @ bias @ phi)), rtol=1e-5)
    assert_allclose(ours.df, 2 * np.diag(phi) ** 2 / np.einsum("ia,ij,ja->a", slopes, W, slopes), rtol=1e-4)
    scaled = lmm(FORMULA, rows.assign(w=1000 * rows.w), weights="w")
    assert_allclose(scaled.anova(df="kenward-roger"), model.anova(df="kenward-roger"), rtol=1e-4)


def test_the_coding_and_the_units_change_no_test(model, rows):
    other = lmm(
        FORMULA, rows.assign(x=1e6 * rows.x + 1.7e9), weights="w", contrasts={"a": "sum", "b": "poly"}
    )
    assert list(other.fixef().index[1:3]) == ["a[S.a1]", "b[.L]"]
    assert_allclose(other.anova(), model.anova(), rtol=1e-5)
    assert_allclose(other.anova(type=2).statistic, model.anova(type=2).statistic, rtol=1e-5)
    assert_allclose(other.means("b").iloc[:, 1:], model.means("b").iloc[:, 1:], rtol=1e-5)
    explicit = lmm(
        "y ~ C(a, contr.treatment) + b + flag:x + flag + x + (1 | subj)",
        rows.assign(flag=rows.w > 9),
        contrasts="sum",
    )
    assert {"C(a, contr.treatment)[T.a2]", "b[S.b1]", "flag[S.False]"} < set(explicit.fixef().index)


def test_a_loaded_model_has_its_tables_and_asks_for_rows(model, rows, tmp_path):
    model.save(tmp_path / "model")
    later = load(tmp_path / "model")
    for call in (
        lambda m: m.anova(type=2),
        lambda m: m.means("b", by="a"),
        lambda m: m.contrasts(["a", "b"]),
    ):
        pd.testing.assert_frame_equal(call(later), call(model))
    with pytest.raises(InputError, match="give it as data="):
        later.anova(df="kenward-roger")
    with pytest.raises(InputError, match="not the table that was fitted"):
        later.anova(df="kenward-roger", data=rows.assign(x=rows.x[::-1].to_numpy()))
    assert_allclose(later.anova(df="kenward-roger", data=rows), model.anova(df="kenward-roger"))


def test_means_are_averages_of_predictions(rows):
    model = lmm("y ~ b * log(x + 3) + factor(dose) + cut(w, 2) + offset(t) + (1 | subj)", rows)
    grid = pd.MultiIndex.from_product(
        [["b1", "b2", "b3"], [0, 1, 2], [3, 28]], names=["b", "dose", "w"]
    ).to_frame(False)

    def averages(x):
        return model.predict(grid.assign(x=x, t=rows.t.mean()), exclude="all").reshape(3, 6).mean(axis=1)

    assert_allclose(model.means("b").estimate, averages(rows.x.mean()))
    assert_allclose(model.means("b", by="x", at={"x": [2, 4]}).estimate, np.r_[averages(2), averages(4)])
    assert_allclose(
        model.means("b", slope="x", at={"x": 2}).estimate, (averages(2.0001) - averages(2)) / 1e-4, rtol=1e-4
    )
    linear = model.contrasts("b", custom={"trend": [-1, 0, 1]}).iloc[0]
    assert_allclose(linear.estimate, averages(rows.x.mean()) @ [-1, 0, 1])
    assert list(model.contrasts("factor(dose)", control=2).contrast) == ["dose0 - dose2", "dose1 - dose2"]


def test_wald_takes_a_matrix(model):
    statistic, *_ = test = model.wald(np.eye(7)[[5, 6]])
    assert (
        test == model.wald("a:b")
        and len(test) == 4
        and statistic == pytest.approx(model.anova().statistic["a:b"])
    )
    assert_allclose(pickle.loads(pickle.dumps(test)).estimate, model.fixef().estimate.iloc[5:])


@pytest.mark.parametrize("df", [1, 2.5, 11, 400])
@pytest.mark.parametrize("means", [3, 6, 40])
def test_the_studentized_range(means, df):
    q = np.array([0.1, 2, 4, 6])
    ours = multiplicity.studentized_range(q, means, np.full(4, df))
    assert_allclose(ours, stats.studentized_range.sf(q, means, df), rtol=2e-3)
    [reach] = multiplicity.critical("tukey", 0.95, np.array([df]), means * (means - 1) // 2)
    assert_allclose(stats.studentized_range.sf(reach * 2**0.5, means, df), 0.05, rtol=2e-3)


def test_generalised_means_and_tests():
    rows = glmm_oracle.table("binomial", "logit").assign(f=lambda d: np.array(["p", "q", "r"])[d.index % 3])
    model = glmm("y ~ f * x + (1 | a)", rows, weights="w")
    link, response = model.means("f"), model.means("f", scale="response")
    assert_allclose(response[["estimate", "lower"]], special.expit(link[["estimate", "lower"]]))
    ratio = model.contrasts("f", scale="response", at={"x": 0}, control="p", adjust="none")
    assert_allclose(
        ratio[["estimate", "lower", "p_value"]], model.ratios().iloc[1:3][["odds_ratio", "lower", "p_value"]]
    )
    assert "Wald tests" in repr(model.anova())
    summed = model.update(contrasts="sum")
    assert_allclose(model.anova().statistic, [summed.wald(t).statistic for t in ("f", "x", "f:x")], rtol=2e-3)
    # Type II is the Wald statistic of a term with those that contain it, less theirs.
    assert_allclose(
        model.anova(type=2).statistic["x"],
        3 * model.wald(["x", "f:x"]).statistic - 2 * model.wald("f:x").statistic,
    )


def test_ordinal_means_are_centred_on_the_thresholds():
    rows = glmm_oracle.table("ordinal", "logit").assign(
        y=lambda d: d.y > 1, f=lambda d: np.array(["p", "q"])[d.index % 2]
    )
    binary, ordinal = (
        glmm("y ~ f + x + (1 | a)", rows, family=f).means("f") for f in ("binomial", "ordinal")
    )
    assert_allclose(ordinal[["estimate", "std_error"]], binary[["estimate", "std_error"]], rtol=1e-3)


def test_bad_requests(model):
    for call, message in [
        (lambda: model.means("subj"), "use no column 'subj'; they use a, b, x"),
        (lambda: model.means("b", at={"a": "a9"}), "a has no level 'a9'"),
        (lambda: model.means("b", slope="a"), "one covariate"),
        (lambda: model.contrasts("x"), r"two or more means.*write factor\(x\)"),
        (lambda: model.contrasts("b", control="b1", custom={"c": [1, -1, 0]}), "not both"),
        (lambda: model.predict({}, exclude=None), "exclude must be"),
        (lambda: model.contrasts("b", control="b7"), "control must give a level of b, such as 'b1'"),
        (lambda: model.contrasts("b", custom={"c": [1, -1]}), "to 3 numbers"),
        (lambda: model.contrasts("b", adjust="scheffe"), "adjust must be one of"),
        (lambda: model.anova(type=1), "type must be 2 or 3"),
        (lambda: model.update(method="ml").anova(df="kenward-roger"), "fitted by REML"),
        (lambda: model.update(contrasts="deviation"), "contrasts must be one of"),
        (lambda: model.update(contrasts={"x": "sum"}), "x is a number"),
        (lambda: model.wald([[1, 0]]), "each of the 7 rows"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_habits_from_r(model, rows):
    for call, message in [
        (lambda: lmm(FORMULA, rows, REML=False), 'method="ml"'),
        (lambda: lmm(FORMULA, rows, family="binomial"), "call glmm"),
        (lambda: model.anova(ddf="Kenward-Roger"), "write df="),
        (lambda: model.predict(rows, type="response"), "write scale="),
    ]:
        with pytest.raises(TypeError, match=message):
            call()
    with pytest.raises(AttributeError, match="call lmm"):
        _ = jaxslopes.lmer
    assert model.update(method="ML").method == "ml"
    assert "write factor(x)" in repr(model.means("x"))
    assert "factor" not in repr(model.means("x", at={"x": 1})) + repr(model.means("b"))


def test_the_false_discovery_rate(model):
    raw, found = (model.contrasts(["a", "b"], adjust=kind).p_value for kind in ("none", "FDR"))
    assert_allclose(found, stats.false_discovery_control(raw))


def test_printed_tables(rows):
    long = "a_very_long_name_" * 6
    gaps = rows.query("not (a == 'a1' and b == 'b2')").rename(columns={"x": long})
    small, large = (
        quietly(lmm, f"y ~ a * b{more} + (1 | subj)", gaps, method="ml") for more in ("", f" + {long}")
    )
    printed = [repr(each) for each in (anova(small, large), large.anova(), large.fixef(), large.means("b"))]
    assert (
        large.formula in printed[0]
        and len(printed[0].splitlines()) == 3
        and long in large.fixef()._repr_html_()
    )
    assert not [text for text in printed if "nan" in text.lower() or "..." in text or "e-" in text]
    assert "not estimable" in printed[3] and large.means("b").estimate.isna().tolist() == [False, True, False]
    assert large.fixef().formatted().estimate.str.split(".").str[1].str.len().nunique() == 1
    matplotlib.use("agg")
    assert len((figure := large.plot("means", column="b", by="a")).axes[0].containers) == 2
    assert figure.get_supxlabel().startswith("At")
    matplotlib.pyplot.close(figure)


def test_transformations(rows):
    model = lmm("log(y) ~ b + log(w) + (1 | subj)", rows)
    slope = model.fixef().estimate["log(w)"]
    assert_allclose(
        [model.means(slope=x).estimate[0] for x in ("log(w)", "w")], [slope, slope / rows.w.mean()]
    )
    for call in (model.means, model.contrasts):
        assert_allclose(
            call("b", scale="response")[["estimate", "lower"]], np.exp(call("b")[["estimate", "lower"]])
        )
    with pytest.raises(InputError, match="Name the columns themselves"):
        model.means("b", at={"log(w)": 1})
    with pytest.raises(InputError, match=r"only on the sqrt\(y\) scale"):
        model.update("sqrt(y) ~ .").means("b", scale="response")
