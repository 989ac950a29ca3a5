"""A column of grades is told from a column of numbers with a stray word."""

import pytest
from support.formulas import DATA, fixed

from jaxslopes import InputError


def test_grades_are_categories_but_a_stray_word_is_not():
    assert fixed("f", DATA.assign(f=list("K123") * 15))[0] == ["Intercept", "f[T.2]", "f[T.3]", "f[T.K]"]
    with pytest.raises(InputError, match="row 60 holds 'K'"):
        fixed("f", DATA.assign(f=[*(list("123") * 20)[1:], "K"]))
