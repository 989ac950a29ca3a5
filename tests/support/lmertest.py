"""The recorded answers of lmerTest, pbkrtest and emmeans."""

import numpy as np
from numpy.testing import assert_allclose

from benchmarks.follow_up.cases import answers

R = answers()


def agree(ours, theirs):
    assert_allclose(np.array(ours, float), np.array(theirs, float), rtol=5e-3, atol=1e-5)
