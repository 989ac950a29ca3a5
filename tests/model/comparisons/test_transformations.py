"""Means and ratios of a transformed response."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.study import study

from jaxslopes import lmm

DATA = study()
NUMBERS = ["estimate", "std_error", "lower", "upper"]
# From emmeans 2.0 with type = "response": the first mean, and then the first contrast.
LOGARITHM = [14.46244, 0.55722221, 13.358144, 15.658026], [0.89976433, 0.020857165, 0.85186687, 0.95035488]
SHIFTED = [14.493843, 0.55799686, 13.385184, 15.687946], [-0.0979763, 0.021671583, -0.14911765, -0.04683496]
ROOT = [14.683716, 0.56942312, 13.533572, 15.880759], [-0.19282194, 0.045097636, -0.29924489, -0.08639899]


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        ("log10(y)", LOGARITHM),
        ("I(-2 * log(y / 10, base = 3))", LOGARITHM),
        ("log(y + 1)", SHIFTED),
        ("log1p(y)", SHIFTED),
        ("sqrt(y)", ROOT),
        ("I(y^0.5)", ROOT),
    ],
)
def test_as_in_emmeans(response, expected):
    model = lmm(f"{response} ~ b + (1 | subj)", DATA)
    found = [call("b", scale="response")[NUMBERS].iloc[0] for call in (model.means, model.contrasts)]
    assert_allclose(found, expected, rtol=1e-6)


def test_a_reciprocal_swaps_its_limits_and_has_none_beyond_zero():
    model = lmm("1/y ~ x + (1 | subj)", DATA)
    at = {"x": [5, 30, 1000]}
    link, back = (model.means("x", at=at, scale=scale) for scale in ("link", "response"))
    assert_allclose(
        back.loc[0, ["estimate", "lower", "upper"]], 1 / link.loc[0, ["estimate", "upper", "lower"]]
    )
    assert_allclose(back.std_error[0], link.std_error[0] / link.estimate[0] ** 2)
    assert link.lower[1] < 0 < link.estimate[1] and back.upper[1] == np.inf
    assert link.estimate[2] < 0 and np.isnan(back.estimate[2])


def test_a_standardised_response_has_the_plain_means():
    plain, scaled = (
        lmm(f"{y} ~ b + (1 | subj)", DATA).means("b", scale="response") for y in ("y", "scale(y)")
    )
    assert_allclose(scaled[NUMBERS], plain[NUMBERS], rtol=1e-6)


def test_a_plot_of_such_means_is_labelled_with_the_column():
    figure = lmm("log(y + 1) ~ b + (1 | subj)", DATA).plot("means", column="b", scale="response")
    assert figure.axes[0].get_ylabel() == "y"


@pytest.mark.parametrize("response", ["I(1 / y)", "I(y^3)"])
def test_an_odd_power_of_a_negative_response_mirrors_the_positive_one(response):
    found, mirror = (
        lmm(f"{response} ~ b + (1 | subj)", table).means("b", scale="response")
        for table in (DATA.assign(y=-DATA.y), DATA)
    )
    assert_allclose(found[["estimate", "lower", "upper"]], -mirror[["estimate", "upper", "lower"]], rtol=1e-6)


def test_an_even_power_says_which_sign_it_takes():
    assert "taken to be positive" in str(lmm("I(y^2) ~ b + (1 | subj)", DATA).means("b", scale="response"))
