"""An error about a response's range shows the row, and names a model that fits."""

import numpy as np
import pandas as pd
import pytest

from jaxslopes import InputError, glmm


@pytest.mark.parametrize(
    ("family", "values", "message"),
    [
        ("gamma", [2.5, 0, 1.2], 'is 0 in row 2: it must be above 0.*hurdle="~ 1", or family="tweedie"$'),
        ("gamma", [2, 0, 5], 'in row 2.*hurdle=.*for counts use family="poisson"'),
        ("gamma", [2.5, 1, -1.2], "is -1.2 in row 3.*use lmm"),
        ("tweedie", [0, -1, 1.2], "is -1 in row 2.*use lmm"),
        ("beta", [0.5, 0, 0.2], 'is 0 in row 2.*family="beta" with hurdle="~ 1"'),
        ("beta", [0.5, 0.3, 1], "is 1 in row 3.*1 minus the share"),
        ("beta", [0.5, 0, 1], 'both 0 and 1 use family="beta_binomial"'),
        ("beta", [0, 1, 1], 'family="binomial"'),
        ("beta", [12.5, 50, 80], "divide percentages by 100"),
        ("poisson", [1, 2.5, 3], r'is 2.5 in row 2.*family="gamma".*offset\(log\(exposure\)\)'),
        ("nbinom1", [0, 2.5, 3], 'family="tweedie"'),
        ("negative_binomial", [0.2, 0.5, 0.3], 'family="beta"'),
        ("poisson", [1, -2, 3], "use lmm"),
        ("binomial", [0.2, 0.5, 0.3], 'cbind.*family="beta"'),
        ("beta_binomial", [0.2, 1.5, 300], 'from 0 to 1.*family="gamma"'),
    ],
)
def test_the_error_names_a_model_that_fits(family, values, message):
    rows = pd.DataFrame({"y": np.tile(values, 8), "g": np.arange(24) // 6})
    with pytest.raises(InputError, match=message):
        glmm("y ~ 1 + (1 | g)", rows, family=family)
