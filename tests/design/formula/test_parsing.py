"""Which names are columns, and which are constants."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.study import study
from support.study_columns import columns

from jaxslopes import FitWarning, InputError, lmm

DATA = study()


def test_a_column_hides_a_constant_only_if_the_fit_had_it():
    assert_allclose(
        columns("0 + I(pi * t) + log(T)", DATA.assign(pi=2, T=DATA.w)), np.c_[2 * DATA.t, np.log(DATA.w)]
    )
    model = lmm("y ~ I(pi * t) + (1 | subj)", DATA)
    assert_allclose(model.predict(DATA.assign(pi=2)), model.fitted())
    with pytest.raises(InputError, match="no column 'pi'"):
        lmm("y ~ I(pi * t) + (1 | subj)", DATA.assign(pi=2)).predict(DATA)
    with pytest.raises(InputError, match="did you mean 't'"):
        columns("I(x * T)")


def test_a_lone_random_term_needs_no_brackets():
    assert lmm("y ~ t | subj", DATA).log_likelihood == lmm("y ~ 1 + (t | subj)", DATA).log_likelihood
    with pytest.warns(FitWarning, match="one random term"):
        lmm("y ~ t + 1 | subj", DATA)
