"""The plot of `check` shows the residuals and responses that it tests."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from benchmarks.checks import TRUE, draw, fit
from jaxslopes import InputError

LAYOUT = "30 rows a level"


@pytest.fixture(autouse=True)
def no_window():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def test_it_draws_the_residuals_and_the_counts_in_given_axes():
    table = draw(TRUE["Poisson"], LAYOUT, np.random.default_rng(0))
    model = fit(TRUE["Poisson"], LAYOUT, table)
    figure, axes = pyplot.subplots(2, 2)
    assert model.plot("check", ax=axes, seed=2) is figure and len(pyplot.get_fignums()) == 1
    quantiles, counts = axes[0]
    assert_allclose(quantiles.lines[0].get_ydata(), np.sort(model.residuals(kind="quantile", seed=2)))
    assert_allclose([bar.get_height() for bar in counts.patches[:5]], np.bincount(table.y)[:5] / 300)
    assert f"zeros: p = {model.check(seed=2).p_value['zeros']:.4f}" in counts.get_title("left")
    with pytest.raises(InputError, match="a list of 4 axes"):
        model.plot("check", ax=quantiles)


@pytest.mark.parametrize("name", ["Binary", "Gamma, hurdle"])
def test_it_draws_whichever_checks_apply(name):
    figure = fit(TRUE[name], LAYOUT, draw(TRUE[name], LAYOUT, np.random.default_rng(0))).plot("check")
    assert len(figure.axes) == 4 and all(panel.lines for panel in figure.axes)
