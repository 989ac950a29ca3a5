"""A hurdle model is two fits on the same rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support.purchases import ROWS

import jaxslopes
from jaxslopes import FitWarning, InputError, glmm

FORMULA = "y ~ x + (1 | g)"
HURDLE = "~ z + (1 | h)"


def test_it_maximises_the_likelihood_with_weights_offsets_and_a_dispersion():
    y, x, z, e, w = (ROWS[name].to_numpy() for name in "yxzew")

    def deviance(theta):
        zero = special.expit(theta[0] + theta[1] * z - np.log(e))
        shape = np.exp(theta[4] + theta[5] * z)
        counts = stats.nbinom(shape, shape / (shape + e * np.exp(theta[2] + theta[3] * x)))
        return -w @ np.where(y == 0, np.log(zero), np.log1p(-zero) + counts.logpmf(y) - counts.logsf(0))

    best = optimize.minimize(deviance, np.zeros(6))
    parts = {"hurdle": "~ z + offset(-log(e))", "dispersion": "~ z"}
    model = glmm("y ~ x + offset(log(e))", ROWS, family="negative_binomial", weights="w", **parts)
    assert model.n_obs == len(ROWS)
    assert_allclose([model.log_likelihood, model.aic], [-best.fun, 2 * best.fun + 12], atol=1e-4)
    assert_allclose(model._record.hurdle.fixed.beta, best.x[:2], atol=1e-3)
    assert_allclose(model._record.fixed.beta, best.x[2:4], atol=1e-3)


@pytest.mark.parametrize("method", ["laplace", "quadrature"])
def test_the_parts_are_the_separate_fits_and_learn_from_all_rows(method):
    rows = ROWS.assign(cost=ROWS.cost * (ROWS.g > 2), s=(ROWS.x - ROWS.x.mean()) / ROWS.x.std())
    model = glmm("cost ~ scale(x) + (1 | g)", rows, family="gamma", hurdle=HURDLE, method=method)
    above = glmm("cost ~ s + (1 | g)", rows[rows.cost > 0], family="gamma", method=method)
    zero = glmm(f"cost == 0 {HURDLE}", rows, method=method)
    assert_allclose(model.log_likelihood, above.log_likelihood + zero.log_likelihood, atol=1e-6)
    assert_allclose(model._record.fixed.beta, above._record.fixed.beta, atol=1e-5)
    effects = model._record.random[0].effects
    assert len(effects) == ROWS.g.nunique() and not effects[:3].any()
    # The rows left out of the second fit have the error of a prediction.
    errors = model.predict(rows, scale="link", interval="confidence").std_error[rows.cost == 0]
    assert_allclose(model._training.posterior.variance[rows.cost == 0], errors**2)


def test_a_gap_in_any_part_drops_the_row_from_all_with_one_warning():
    gaps = ROWS.assign(z=ROWS.z.mask(ROWS.index < 7), e=ROWS.e.mask(ROWS.index > 394))
    options = {"family": "negative_binomial", "hurdle": HURDLE, "dispersion": "~ e"}
    with pytest.warns(FitWarning, match="dropped 12 of 400 rows") as caught:
        model = glmm(FORMULA, gaps, **options)
    assert len(caught) == 1
    assert model.log_likelihood == glmm(FORMULA, ROWS[7:395], **options).log_likelihood


def test_messages_name_their_part():
    rows = ROWS.assign(y=ROWS.y * (ROWS.f != "a"))
    with pytest.warns(FitWarning) as caught:
        glmm("y ~ f + (1 | g)", rows, family="poisson", hurdle="~ f")
    level, dropped, separated = (str(each.message) for each in caught)
    assert "always 0 where f is a" in level
    assert dropped.startswith("in the rows above zero, dropped fixed columns")
    assert separated.startswith("in the hurdle, ") and "f = a (always 0)" in separated
    with pytest.raises(InputError, match="^in the hurdle, the grouping factor one has only one level"):
        glmm(FORMULA, ROWS.assign(one=1), family="poisson", hurdle="~ (1 | one)")
    with pytest.raises(InputError, match="^tol must"):
        glmm(FORMULA, ROWS, family="poisson", hurdle="~ 1", tol=0)


def test_levels_with_only_zeros_do_not_count_as_effects_to_estimate():
    ids = np.where(ROWS.y > 0, ROWS.g, 100 + ROWS.index)
    rows = ROWS.assign(g=ids)
    rows = rows[(rows.y == 0) | (rows.g < 6)]
    assert rows.g.nunique() > (rows.y > 0).sum()
    assert glmm(FORMULA, rows, family="poisson", hurdle="~ z").converged


@pytest.mark.parametrize(
    ("options", "axes"),
    [
        ({"zero_inflation": "~ f", "dispersion": "~ z"}, "xf"),
        ({"hurdle": "~ f", "dispersion": "~ z"}, "xfz"),
        ({"dispersion": "~ z"}, "x"),
    ],
)
def test_the_grid_has_the_columns_that_the_mean_depends_on(options, axes, tmp_path):
    glmm(FORMULA, ROWS, family="negative_binomial", **options).save(tmp_path / "model")
    assert set(jaxslopes.load(tmp_path / "model")._record.blueprint.axes) == set(axes)
