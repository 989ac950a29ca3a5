"""Ids of every type, in a fit and in new rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.clean import DATA, FORMULA, assert_same, clean, g

from jaxslopes import FitWarning, lmm, load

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


def test_text_ids_match_with_and_without_a_point():
    model = lmm(FORMULA, DATA.astype({"g": str}))
    assert_allclose(model.predict(DATA.assign(g=[f"{i}.0" for i in g])), model.fitted())


def test_ids_are_matched_by_value_and_a_total_mismatch_warns():
    for ids in (g.astype(float), g.astype(str), [f"{i}.0" for i in g], pd.Categorical(g)):
        assert_allclose(clean().predict(DATA.assign(g=ids)), clean().fitted())
    with pytest.warns(FitWarning, match="no g in these rows"):
        assert_allclose(clean().predict(DATA.assign(g=g + 100)), clean().predict(DATA, exclude="g"))
