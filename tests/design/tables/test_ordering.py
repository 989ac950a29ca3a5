"""The order of labels that nobody has declared."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.study import study
from support.study_columns import columns

from jaxslopes import FitWarning
from jaxslopes.design.tables.ordering import in_order


@pytest.mark.parametrize(
    "labels",
    [
        "-3|−2|0|.5|+1|10",
        "0-1|2-4|10-19|20+",
        "<5|5 to 9|>9",
        "grade-2|grade-10",
        "9 fair|10 good",
        "(-Inf,0]|(0,5]|(5,10]|(10,Inf]",
    ],
)
def test_labels_that_tell_their_order(labels):
    found = pd.Index(sorted(labels.split("|")))
    assert "|".join(found[in_order("f", found)]) == labels


@pytest.mark.parametrize(
    "labels",
    ["high|low|middle", "1 week|2 days|5 years", "1,500|20|900", "L|M|S", "1-2 days|2-4 weeks|3-6 days"],
)
def test_a_guess_is_told(labels):
    with pytest.warns(FitWarning, match="no declared order"):
        in_order("f", pd.Index(labels.split("|")))


@pytest.mark.parametrize("dtype", [str, "category"])
def test_an_ordered_covariate_follows_its_values(dtype):
    rows = study().assign(text=lambda d: (d.dose - 2).astype(str).astype(dtype))
    assert_allclose(columns("ordered(text)", rows), columns("ordered(dose)", rows))
