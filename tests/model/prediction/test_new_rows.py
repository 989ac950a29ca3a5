"""Predictions for rows of known and new levels."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from support.clean import clean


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
