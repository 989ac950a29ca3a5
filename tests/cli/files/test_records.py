"""A file with quotes gives every row, or a message that names the cause."""

import csv

import pytest
from support.study_files import SMALL, assert_gives


@pytest.mark.parametrize("rows", [[30, 170], [30, 31], [0, 239]])
@pytest.mark.parametrize(
    "pair", [['"Great', '"Awful'], ['"Great', 'about 5"'], ['"', '"'], ['"Great', "fine"]]
)
@pytest.mark.parametrize("place", [0, 3])
def test_quotes_that_are_only_text(pair, rows, place, fit):
    table = SMALL.copy()
    table.insert(place, "comment", "fine")
    table.loc[rows, "comment"] = pair
    text = table.to_csv(sep="\t", index=False, quoting=csv.QUOTE_NONE)
    result, said = fit(text)
    assert result is None and f"row {rows[0] + 1} a quote is not closed" in said
    assert_gives(fit(text, "--no-quotes"))


def test_real_quotations_may_hold_lines_and_be_long(fit):
    table = SMALL.assign(essay="short")
    table.loc[[0, 9, 239], "essay"] = [
        "word, " * 40_000,
        'one, "two"\nthree, four, five, six\n\nseven',
        "a\nb",
    ]
    assert_gives(fit(table.to_csv(index=False)))
    table.loc[5, "essay"] = "pasted\n1,2,s01,x\n3,4,s02,y"
    assert "--quotes" in fit(table.to_csv(index=False))[1]
    assert_gives(fit(table.to_csv(index=False), "--quotes"))


@pytest.mark.parametrize("note", ['say "a b" now', '5" tall'])
def test_quotes_escaped_as_r_does(note, fit):
    table = SMALL.assign(note=note)
    assert_gives(
        fit(
            table.to_csv(
                sep=" ", index=False, quoting=csv.QUOTE_NONNUMERIC, doublequote=False, escapechar="\\"
            )
        )
    )
