"""The study as the command line reads it from a file."""

from numpy.testing import assert_allclose

from jaxslopes import lmm
from support.study import study

DATA = study()
SMALL, FORMULA = DATA[["y", "t", "subj"]], "y ~ t + (1 | subj)"


def assert_gives(outcome, table=SMALL, formula=FORMULA):
    (result, said), expected = outcome, lmm(formula, table).to_dict()
    assert (
        said == ""
        and result["n_obs"] == expected["n_obs"]
        and list(result["fixed"]) == list(expected["fixed"])
    )
    assert_allclose(list(result["fixed"].values()), list(expected["fixed"].values()), rtol=1e-7)
