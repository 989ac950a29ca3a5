"""Ids of every type, in a fit and in new rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.clean import DATA, FORMULA, assert_same, clean, g

from jaxslopes import FitWarning, lmm, load
from jaxslopes.design.tables import levels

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


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.int64])
@pytest.mark.parametrize("step", [1, 3])
@pytest.mark.parametrize("end", ["min", "max"])
def test_many_whole_numbers_in_a_short_range_are_coded_in_order(dtype, step, end):
    offsets = step * np.random.default_rng(0).integers(0, 80, 2 * levels.BLOCK + 5)
    values = (np.iinfo(dtype).min + offsets if end == "min" else np.iinfo(dtype).max - offsets).astype(dtype)
    codes, found = levels.encode(pd.Series(values))
    distinct, positions = np.unique(values, return_inverse=True)
    assert (codes.dtype, found.dtype) == (np.int32, np.int64)
    assert np.array_equal(codes, positions)
    assert np.array_equal(found, distinct)
