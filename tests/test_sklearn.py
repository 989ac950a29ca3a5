"""Fits inside scikit-learn."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import purchases
from support.study import study
from support.visits import trial

from jaxslopes import FitWarning, InputError, glmm, lmm
from jaxslopes.sklearn import MixedClassifier, MixedRegressor

ROWS, FOLDS = study(), KFold(3, shuffle=True, random_state=0)
X = ROWS[["x", "b", "subj", "item"]]


def test_a_regressor_in_a_pipeline_and_a_search():
    scale = make_column_transformer(
        (StandardScaler(), ["x"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scale, MixedRegressor("x + (1 | item)")).set_output(transform="pandas")
    formulas = ["x + (1 | item)", "x + b + (1 | subj) + (1 | item)"]
    search = GridSearchCV(pipeline, {"mixedregressor__formula": formulas}, cv=FOLDS).fit(X, ROWS.y)
    assert search.best_index_ == 1 and search.best_score_ > 0.7
    assert_allclose(search.predict(X), lmm(f"y ~ {formulas[1]}", ROWS).fitted(), atol=1e-5)
    weighted = MixedRegressor("x + (1 | subj)").fit(X, ROWS.y, sample_weight=ROWS.w)
    assert_allclose(weighted.predict(X), lmm("y ~ x + (1 | subj)", ROWS, weights="w").fitted())
    with pytest.raises(InputError, match="named columns"):
        weighted.fit(X.to_numpy(), ROWS.y)


def test_classifiers():
    high, formula = np.where(ROWS.y > ROWS.y.median(), "high", "low"), "x + b + (1 | subj) + (1 | item)"
    assert cross_val_score(MixedClassifier(formula), X, high, cv=FOLDS, scoring="roc_auc").min() > 0.8
    grade = pd.qcut(ROWS.y, 3, ["low", "middle", "high"])
    ordinal = MixedClassifier(formula, family="ordinal").fit(X, grade)
    direct = glmm(f"grade ~ {formula}", X.assign(grade=grade), family="ordinal").predict(X, average=True)
    assert_allclose(ordinal.predict_proba(X), direct[ordinal.classes_])
    assert ordinal.score(X, grade) > 0.7
    with pytest.raises(InputError, match="3 classes"):
        MixedClassifier(formula).fit(X, grade)


def test_ordered_labels_in_cross_validation():
    names = ["low", "middle", "high"]
    grade = pd.qcut(ROWS.y, 3, names)
    estimator = MixedClassifier("x + b + (1 | subj)", family="ordinal", method="laplace")
    options = {"cv": KFold(2, shuffle=True, random_state=0), "method": "predict_proba"}
    by_number = cross_val_predict(estimator, X, grade.cat.codes, **options)
    with pytest.warns(FitWarning, match="out of order"):
        cross_val_predict(estimator, X, grade, **options)
    found = cross_val_predict(estimator.set_params(order=names), X, grade, **options)
    assert_allclose(found, by_number[:, [2, 0, 1]])


def test_gaps_weights_and_enums_give_the_model_of_glmm():
    names = ["poor", "fair", "good", "best"]
    grade = pd.qcut(ROWS.y, 4, names).mask(ROWS.index < 5)
    weights = ROWS.w / 7 * (grade != "fair")
    y = pl.from_pandas(grade).cast(pl.String).cast(pl.Enum(names))
    with pytest.warns(FitWarning, match="dropped 5"):
        estimator = MixedClassifier("x + (1 | subj)", family="ordinal").fit(pa.table(X), y, weights)
    rows = X.assign(grade=grade.cat.remove_categories("fair"), w=weights).dropna()
    direct = glmm("grade ~ x + (1 | subj)", rows, family="ordinal", weights="w").predict(X, average=True)
    assert_allclose(estimator.predict_proba(X), direct.assign(fair=0.0)[sorted(names)])


def test_the_regressor_takes_the_residuals_options():
    table = trial()
    options = {"correlation": "ar1(t | id)", "dispersion": "~ arm"}
    estimator = clone(MixedRegressor("x", **options)).fit(table.drop(columns="y"), table.y)
    assert_allclose(estimator.predict(table[["x"]]), lmm("y ~ x", table, **options).predict(table))


@pytest.mark.parametrize("part", [{"zero_inflation": "~ z"}, {"hurdle": "~ z + (1 | h)"}])
def test_a_regressor_counts_the_zeros(part):
    rows = purchases.ROWS
    estimator = clone(MixedRegressor("x + (1 | g)", family="negative_binomial", **part)).fit(rows, rows.y)
    model = glmm("y ~ x + (1 | g)", rows, family="negative_binomial", **part)
    assert_allclose(estimator.predict(rows), model.predict(rows, average=True))
    assert_allclose(estimator.predict(rows).mean(), rows.y.mean(), rtol=0.06)
