"""Tables and models that have broken other packages. Most fits share one shape, so it is compiled once."""

import time
from contextlib import closing
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from jaxslopes import FitWarning, InputError, lmm, load
from jaxslopes.design.advice import review
from jaxslopes.design.build import build
from jaxslopes.model import progress

FORMULA = "y ~ x + z + (1 + x | g) + (1 | h)"
rng = np.random.default_rng(0)
g, h, (x, z, noise) = np.arange(240) % 12, np.arange(240) // 30, rng.normal(size=(3, 240))
y = 1 + x + rng.normal(size=12)[g] + x * rng.normal(size=12)[g] + rng.normal(size=8)[h] + noise
DATA = pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "h": h})


@cache
def clean():
    return lmm(FORMULA, DATA)


def assert_same(model, other=None):
    other = other or clean()
    assert (model.n_obs, model.converged) == (other.n_obs, True)
    assert_allclose(model.fixef(), other.fixef(), rtol=1e-4)
    assert_allclose(model.varcorr().estimate, other.varcorr().estimate, rtol=1e-5)
    assert_allclose(model.log_likelihood, other.log_likelihood, atol=1e-7)


def test_missing_values_drop_their_rows_by_position():
    gaps = pd.concat([DATA[:1].assign(**{name: np.nan}) for name in ("y", "x", "g", "w")])
    table = pd.concat([gaps, DATA]).assign(w=[1, 1, 1, np.nan] + [1] * 240, unused=np.nan).set_axis([7] * 244)
    with pytest.warns(FitWarning, match=r"dropped 4 of 244 rows .*\(y: 1, x: 1, g: 1, w: 1\)"):
        model = lmm(FORMULA, table, weights="w")
    assert_same(model)
    assert model.fitted(index="positions").index.tolist() == list(range(4, 244))
    assert_allclose(model.fitted(index="labels") + model.residuals(index="labels"), y)


def test_rows_of_weight_zero_are_as_if_absent():
    model = lmm(FORMULA, pd.concat([DATA.assign(w=1), DATA[:9].assign(w=0, g=99, y=1e6)]), weights="w")
    assert_same(model)
    assert model.ranef()["g"].index.tolist() == list(range(12))


ID_TYPES = {
    "text": [f"id {11 - i}" for i in g],
    "past 2**32": g + 2**62,
    "past 2**63": (g.astype("uint64") + 2**63),
    "float": g / 10,
    "date": pd.Timestamp("2020-01-01") + pd.to_timedelta(g, "D"),
    "categorical": pd.Categorical(g, categories=range(20, -1, -1)),
    "mixed": np.array([int(i) if i % 2 else str(i) for i in g], object),
    "nullable": pd.array(g, "Int64"),
}


@pytest.mark.parametrize("kind", ID_TYPES)
def test_ids_of_any_type_in_any_order(kind, tmp_path):
    table = DATA.assign(g=ID_TYPES[kind]).sample(frac=1, random_state=0)
    model = lmm(FORMULA, table)
    assert_same(model)
    assert_allclose(model.predict(table), clean().fitted()[table.index], atol=1e-5)
    model.save(tmp_path / "model")
    assert load(tmp_path / "model").ranef()["g"].index.tolist() == model.ranef()["g"].index.tolist()
    assert_allclose(load(tmp_path / "model").predict(table.astype({"g": str})), model.predict(table))


def test_every_kind_of_table_gives_the_same_result():
    columns = {name: DATA[name].tolist() for name in DATA} | {"z": ["low" if v > 0 else "high" for v in z]}
    columns["g"] = [int(i) + 2**62 for i in g]
    columns = {name: [*values, None] for name, values in columns.items()}
    polars = pl.DataFrame(columns)
    tables = [
        columns,
        polars,
        polars.cast({"z": pl.Categorical}),
        pa.table(columns),
        pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    ]
    with pytest.warns(FitWarning, match="dropped 1 of 241"):
        results = [lmm(FORMULA, table).to_dict() for table in tables]
    assert all(result == results[0] for result in results)
    assert list(results[0]["fixed"]) == ["Intercept", "x", "z[T.low]"]


def test_a_slope_ten_million_deviations_from_zero():
    table = DATA.assign(x=1e7 + x)
    model, new = lmm(FORMULA, table), {"g": np.where(g < 6, g, 99)}
    assert_allclose(model.log_likelihood, clean().log_likelihood, atol=1e-4)
    assert model.r_squared() == pytest.approx(clean().r_squared(), rel=1e-5)
    assert_allclose(
        *(m.predict(t.assign(**new), interval="confidence") for m, t in ((model, table), (clean(), DATA))),
        atol=1e-4,
    )
    assert_allclose(*(m.wald(["Intercept", "x"])[:2] for m in (model, clean())), rtol=1e-3)


def test_text_ids_match_with_and_without_a_point():
    model = lmm(FORMULA, DATA.astype({"g": str}))
    assert_allclose(model.predict(DATA.assign(g=[f"{i}.0" for i in g])), model.fitted())


def test_units_and_unix_times():
    model = lmm(FORMULA, DATA.assign(x=1.7e9 + 3600 * x, z=z * 1e-15))
    assert_allclose(
        model.fixef()[["estimate", "std_error"]][1:] * np.array([[3600], [1e-15]]),
        clean().fixef()[["estimate", "std_error"]][1:],
        rtol=1e-5,
    )
    assert_allclose(model.fitted(), clean().fitted(), atol=1e-5)
    assert_allclose(model.varcorr().estimate[1] * 3600**2, clean().varcorr().estimate[1], rtol=1e-5)


@pytest.mark.parametrize("values", [2 * x, 5.0, 0.0, "only"])
def test_a_redundant_fixed_column_is_dropped_and_named(values):
    table = DATA.assign(spare=values, z=z)
    with pytest.warns(FitWarning, match="depend on earlier ones: spare"):
        model = lmm("y ~ x + spare + z + (1 + x | g) + (1 | h)", table)
    assert_same(model)
    assert list(model.to_dict()["fixed"]) == ["Intercept", "x", "z"]
    assert_allclose(
        model.predict(table, interval="confidence"), clean().predict(DATA, interval="confidence"), atol=1e-5
    )


@pytest.mark.parametrize("bridges", [0, 1])
def test_barely_connected_factors_converge(bridges):
    halves = h % 4 + 4 * (g < 6)
    halves[:bridges] = 0
    assert lmm(FORMULA, DATA.assign(h=halves)).converged


def test_no_fixed_effects():
    model, means = lmm("y ~ 0 + (1 | h)", DATA), DATA.groupby("h").y.mean()
    within = DATA.groupby("h").y.var().mean()
    assert_allclose(model.varcorr().estimate, [np.mean(means**2) - within / 30, within], rtol=1e-6)
    assert "none" in model.summary() and model.ols().empty
    assert_allclose(model.predict(DATA, interval="prediction").prediction, model.fitted())


def stray(word):
    return [word if row == 41 else f"{value:.3f}" for row, value in enumerate(x)]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (DATA.assign(x=np.where(g == 3, np.inf, x)), "x is inf in row 4"),
        (DATA.assign(g=np.where(g == 3, np.inf, g)), "id 'g' has an infinite value"),
        (DATA.assign(z=None), "every value of column 'z' is missing"),
        (DATA[:0], "no rows"),
        (DATA.assign(y=2.5), "response y is constant"),
        (DATA.assign(y=2 * x - z), "exact linear function"),
        (DATA.assign(x=stray("n.d.")), "'x' must be numeric, but row 42 holds 'n.d.'"),
        (DATA.assign(x=stray("1,5")), "row 42 holds '1,5'"),
        (DATA.assign(x=stray("1.5")), "numbers as text"),
        (DATA.assign(z=pd.Timestamp("2020")), "holds dates"),
        (DATA.assign(z=["10%", "20%"] * 120), "row 1 holds '10%'"),
        (DATA.assign(z=["2020-01-01", "2020-01-02"] * 120), "row 1 holds '2020-01-01'"),
        (DATA.assign(h=1), "h has only one level"),
        (DATA.assign(h=range(240)), "h has one row in every level"),
        (DATA.assign(g=np.arange(240) // 2), "240 effects .* allow_saturated"),
        (pd.concat([DATA, DATA.x], axis=1), "2 columns named 'x'"),
        ({**DATA, "x": x[1:]}, "differ in length"),
        ("data.csv", "read the file first"),
    ],
)
def test_refused(table, message):
    with pytest.raises(InputError, match=message):
        lmm(FORMULA, table)


def test_a_negative_weight_is_refused():
    with pytest.raises(InputError, match="weight 'w' is -1.0 in row 3"):
        lmm(FORMULA, DATA.assign(w=1 - g), weights="w")


def test_saturation_can_be_allowed_and_some_single_rows_are_fine():
    table = DATA.assign(g=np.arange(240) // 2, h=np.minimum(np.arange(240), 5))
    assert lmm(FORMULA, table, allow_saturated=True).n_obs == 240


def test_a_slope_that_is_constant_within_levels_warns():
    with pytest.warns(FitWarning, match="x is constant within every level of g"):
        review(build(FORMULA, DATA.assign(x=x[g]), None), "reml", False)


def test_predictions_for_known_and_new_levels():
    model, new = (
        clean(),
        pd.DataFrame({"x": [2, 2, 2, 2, np.nan], "z": 0, "g": [3, 3, 77, None, 3], "h": [1, 77, 1, 77, 1]}),
    )
    beta, user, item = (
        model.fixef().estimate,
        model.ranef()["g"].loc[3] @ [1, 2],
        model.ranef()["h"].Intercept[1],
    )
    fixed = beta.Intercept + 2 * beta.x
    assert_allclose(model.predict(new), fixed + np.array([user + item, user, item, 0, np.nan]))
    assert_allclose(model.coef()["g"].loc[3] @ [1, 2, 0], fixed + user)
    assert_allclose(model.predict(new[:1].drop(columns="h"), exclude="h"), fixed + user)
    assert_allclose(model.predict({"x": [2], "z": [0]}, exclude="all"), fixed)
    errors = model.predict(new, interval="prediction").std_error
    assert errors[0] < errors[2] < errors[3] and np.isnan(errors[4])
    assert model.predict(new[:0]).shape == (0,)
    assert np.isnan(model.predict(new.assign(x=None))).all()


def test_ids_are_matched_by_value_and_a_total_mismatch_warns():
    for ids in (g.astype(float), g.astype(str), [f"{i}.0" for i in g], pd.Categorical(g)):
        assert_allclose(clean().predict(DATA.assign(g=ids)), clean().fitted())
    with pytest.warns(FitWarning, match="no g in these rows"):
        assert_allclose(clean().predict(DATA.assign(g=g + 100)), clean().predict(DATA, exclude="g"))


def test_r_squared_and_ols():
    model, X = clean(), np.column_stack([np.ones(240), x, z])
    g_term, h_term = (np.array(term["covariance"]) for term in model.to_dict()["random"])
    parts = np.array(
        [
            np.var(X @ model.fixef().estimate, ddof=1),
            np.mean(np.diag(X[:, :2] @ g_term @ X[:, :2].T)) + h_term.item(),
            model.sigma2,
        ]
    )
    assert_allclose(list(model.r_squared().values()), np.cumsum(parts)[:2] / parts.sum())
    assert_allclose(model.ols().estimate[:3], np.linalg.lstsq(X, y)[0])
    assert model.ols().naivety.idxmax() == "(worst combination)"


def test_progress_is_shown_only_if_wanted(capsys):
    lmm(FORMULA, DATA)
    assert capsys.readouterr() == ("", "")
    lmm(FORMULA, DATA, progress=True)
    out, err = capsys.readouterr()
    assert not out and "fitting, sweep 2" in err and "change" in err


def test_the_clock_runs_while_the_fit_is_busy(capsys, monkeypatch):
    monkeypatch.setattr(progress, "TICK", 0.01)
    with closing(progress.Progress(True)):
        ticks = (time.sleep(0.01) or capsys.readouterr().err for _ in range(3000))
        assert "reading the table" in next(filter(None, ticks))


def test_labels_are_escaped_and_every_plot_draws():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    name = r"<b>$\oops{$"
    model = lmm(
        f"y ~ `{name}` + z + (1 + `{name}` | g) + (1 | h)",
        DATA.assign(**{name: x}, g=[f"{name}{i}" for i in g]),
    )
    assert "<b>" not in model._repr_html_() and "&lt;b&gt;" in model.summary()._repr_html_()
    for kind, panels in {"effects": 2, "lines": 12, "residuals": 2, "convergence": 1, "ols": 2}.items():
        figure = model.plot(kind)
        figure.canvas.draw()
        assert len(figure.axes) == panels
    for figure in (model.plot(group="h"), model.plot("lines", group="h", column="Intercept")):
        assert_allclose(figure.axes[0].lines[0].get_xdata(), np.sort(model.ranef()["h"].Intercept))
    pyplot.close("all")
