"""What the summary and R² say of a dispersion and of a zero part."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.zeros import clinic, fitted

from benchmarks.families.cases import answers
from jaxslopes import glmm


@pytest.mark.parametrize(
    ("name", "heading", "part"),
    [
        ("inflated", "Zero inflation (the logit of the probability of an extra zero):", "zero"),
        ("hurdle", "Hurdle (the logit of the probability of a zero):", "zero"),
        ("hurdle", "Fixed effects (the logarithm of the mean before truncation at zero):", "conditional"),
        ("costs", "Dispersion (the logarithm of the family's phi):", "dispersion"),
    ],
)
def test_each_part_is_under_a_heading_that_says_what_it_models(name, heading, part):
    lines = fitted(name).summary().splitlines()
    label, *numbers = lines[lines.index(heading) + 2].split()
    assert label == "Intercept"
    assert_allclose(np.array(numbers[:2], float), fitted(name).fixef(part=part).iloc[0, :2], atol=1e-4)


def test_limits_name_the_simpler_model():
    rows = clinic().assign(y=np.random.default_rng(0).binomial(5, 0.5, 480))
    model = glmm("y ~ x", rows, family="negative_binomial", zero_inflation="~ 1")
    assert "no excess of zeros" in model.summary() and 'the fit of family="poisson"' in model.summary()
    assert model.to_dict()["zero"]["standard_errors"] == {"Intercept": None}


def test_a_shape_of_zero_is_not_called_poisson():
    rows = {"y": np.repeat([0, 1, 2, 3, 40, 200], [50, 100, 10, 5, 3, 1])}
    model = glmm("y ~ 1", rows, family="negative_binomial", hurdle="~ 1")
    assert "logarithmic series" in model.summary() and "poisson" not in model.summary()
    assert model.fixef().std_error.isna().all()
    assert_allclose(model.means(scale="response").estimate, rows["y"].mean(), rtol=1e-4)


def test_a_singular_hurdle_does_not_blame_the_main_formula():
    rows = clinic().assign(y=lambda d: (1 + d["count"]) * (d.index % 4 > 0))
    model = glmm("y ~ x + (1 | id)", rows, family="poisson", hurdle="~ 1 + (1 | id)", method="laplace")
    assert model.singular and model.simpler_formula() is None
    assert model.summary().count("singular") == 1 and 'try: hurdle="~ 1"' in model.summary()


@pytest.mark.parametrize(
    ("family", "response", "kept"),
    [("gamma", "cost", "cost > 0"), ("beta", "share", "share > 0"), ("tweedie", "cost", "cost >= 0")],
)
def test_r_squared_is_that_of_performance(family, response, kept):
    """performance takes the response's mean from a second fit, where we take that of the rows."""
    model = glmm(f"{response} ~ f + x + (1 | id)", clinic().query(kept), family=family, method="laplace")
    assert_allclose(list(model.r_squared().values()), answers("analyses")["r_squared"][family], atol=0.02)
