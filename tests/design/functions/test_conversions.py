"""Conversions to numbers."""

import pandas as pd
from numpy.testing import assert_allclose
from support.study import study
from support.study_columns import columns

DATA = study()


def test_dates_as_numbers():
    days = pd.Timestamp("1970-01-03") + pd.to_timedelta(DATA.t, "D")
    for values in (days, days.dt.date, days.astype(str)):
        assert_allclose(columns("0 + as.numeric(day)", DATA.assign(day=values)).squeeze(), DATA.t + 2)
    assert_allclose(
        columns("0 + as.numeric(day)", DATA.assign(day=pd.to_datetime(DATA.t, unit="s"))).squeeze(), DATA.t
    )
