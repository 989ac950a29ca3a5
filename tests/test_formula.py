import pytest

from jaxslopes import InputError
from jaxslopes.design.formula import Bar, Formula, parse


def test_bars_are_split_from_the_fixed_part():
    assert parse("log(y) ~ (a + b):c + (1 + x | g) - 1 + ((0 + `u|v` || `my id`))") == Formula(
        "log(y)", "(a + b):c - 1", (Bar("1 + x", ("g",), False), Bar("0 + `u|v`", ("my id",), True))
    )


def test_nesting_expands_as_in_lme4():
    assert [bar.group for bar in parse("y ~ (1 | a/b/c) + (1 | d:e)").bars] == ["a:b:c", "a:b", "a", "d:e"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x", "no random term"),
        ("~ (1 | g)", "needs a response"),
        ("y ~ x + 1 | g", "own brackets"),
        ("y ~ x * (1 | g)", "own brackets"),
        ("y ~ x - (1 | g)", "own brackets"),
        ("y ~ (1 | g", "closing"),
        ("y ~ (1 | g))", "unmatched"),
        ("y ~ (1 | g) +", "no term after"),
        ("y ~ (1 | g | h)", "a random term is"),
        ("y ~ (1 | g + h)", "must be a column"),
    ],
)
def test_refused(formula, message):
    with pytest.raises(InputError, match=message):
        parse(formula)
