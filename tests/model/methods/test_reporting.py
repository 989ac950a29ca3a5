"""Reported estimates that could mislead."""

import pytest
from numpy.testing import assert_allclose
from support.study import study

from jaxslopes import lmm

DATA = study()


def test_a_tiny_weight_acts_like_none_in_r_squared():
    tiny, zero = (
        lmm("y ~ x + t + (t | subj)", DATA.assign(w=[w] + [1] * 239), weights="w") for w in (1e-6, 0)
    )
    assert tiny.r_squared() == pytest.approx(zero.r_squared(), abs=2e-3)


def test_r_squared_does_not_depend_on_the_scale_of_the_weights():
    small, large = (
        lmm("y ~ x + (1 | subj)", DATA.assign(w=c * (1 + DATA.t)), weights="w") for c in (1e-4, 10)
    )
    assert small.r_squared() == pytest.approx(large.r_squared(), rel=1e-5)


def test_an_interaction_in_two_orders_is_one_column():
    table = lmm("y ~ x * t + (1 | subj) + (0 + t:x | subj)", DATA).coef()["subj"]
    assert list(table) == ["Intercept", "x", "t", "x:t"]
    assert_allclose(table.loc["s01", "x:t"], 0.006137, atol=1e-4)  # lme4's, with x:t in both parts
