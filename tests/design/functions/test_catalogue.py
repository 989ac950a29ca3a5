"""What a formula cannot do is named."""

import pytest
from support.study_columns import columns

from jaxslopes import InputError


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("C(a, contr.nothing)", "no contrast 'contr.nothing'"),
        ("rank(x)", "cannot call 'rank'"),
        ("d$x", "name the column alone"),
        ("I(x %o% t)", "cannot have %o%"),
        ("ifelse(x > 1, x, NA)", "is nan in row"),
        ("I(log(x - 3) > 0)", "is nan in row"),
        ("cut(t, c(0, 5, 11))", "is missing in row 1"),
        ("I(x * c(1, 2))", "several constants"),
        ("C(b, contr.sum(4))", "has 3 levels"),
        ("x - offset(t)", "can only be added"),
        ("as.numeric(a)", r"as.numeric\(factor"),
    ],
)
def test_what_we_lack_is_named(text, message):
    with pytest.raises(InputError, match=message):
        columns(text)
