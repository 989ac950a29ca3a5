"""Each level's coefficients."""

import pytest
from numpy.testing import assert_allclose
from support.study import study

from jaxslopes import lmm


@pytest.mark.parametrize(
    "right",
    [
        "a + (0 + a | subj)",
        "0 + a + (a | subj)",
        'relevel(a, "a2") + (C(a, sum) | subj)',
        "flag + (0 + C(flag) | subj)",
        "a * t + (0 + a:t | subj)",
    ],
)
def test_coefficients_are_in_the_fixed_coding(right):
    rows = study()
    model = lmm(f"y ~ {right}", rows)
    own = model.coef()["subj"].loc[rows.subj]
    assert list(own) == list(model.fixef().index)
    X = model._record.blueprint.fixed.apply(rows)
    assert_allclose((X * own.to_numpy()).sum(axis=1), model.fitted())
