"""Responses and options that a family refuses."""

import pytest

from jaxslopes import InputError, glmm

RIGHT = " ~ x + (1 | a)"


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("binomial", 2, "y is 2 in row 8: it must be from 0 to 1"),
        ("binomial", 0.5, "row 8: that is not a whole number of successes"),
        ("poisson", -1, "y is -1 in row 8"),
        ("negative_binomial", 1.5, "y is 1.5 in row 8"),
    ],
)
def test_a_value_out_of_range_is_shown(binary, family, value, message):
    with pytest.raises(InputError, match=message):
        glmm("y" + RIGHT, binary.assign(y=binary.y.where(binary.index != 7, value)), family=family)


def test_bad_options(binary):
    for options, message in [
        ({"family": "gaussian"}, "call lmm"),
        ({"family": "cauchy"}, "family must be one of"),
        ({"family": "poisson", "link": "logit"}, "link for the poisson family"),
        ({"method": "reml"}, "method must be one of 'ep'"),
        ({"method": "quadrature"}, "needs one grouping factor"),
    ]:
        with pytest.raises(InputError, match=message):
            glmm("y ~ x + (1 | a) + (1 | b)", binary, **options)
