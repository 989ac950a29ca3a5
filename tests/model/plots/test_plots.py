"""Every plot draws, whatever its labels hold."""

import numpy as np
from numpy.testing import assert_allclose
from support import outcomes
from support.clean import DATA, g, x

from jaxslopes import glmm, lmm


def test_labels_are_escaped_and_every_plot_draws():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    name = r"<b>$\oops{$"
    model = lmm(
        f"y ~ `{name}` + z + (1 + `{name}` | g) + (1 | h)",
        DATA.assign(**{name: x}, g=[f"{name}{i}" for i in g]),
    )
    assert "<b>" not in model._repr_html_() and "&lt;b&gt;" in model.summary()._repr_html_()
    for kind, panels in {"effects": 2, "lines": 12, "residuals": 2, "convergence": 1, "ols": 2}.items():
        figure = model.plot(kind)
        figure.canvas.draw()
        assert len(figure.axes) == panels
    for figure in (model.plot(group="h"), model.plot("lines", group="h", column="Intercept")):
        assert_allclose(figure.axes[0].lines[0].get_xdata(), np.sort(model.ranef()["h"].Intercept))
    pyplot.close("all")


def test_the_quantile_plot_has_the_identity_and_a_point_for_each_copy():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    table = DATA.assign(k=np.arange(len(DATA)) % 17, w=2)
    quantiles = glmm("k ~ 1 + (1 | h)", table, family="poisson", weights="w").plot("residuals").axes[1]
    assert len(quantiles.lines[0].get_xdata()) == 2 * len(table) and quantiles.lines[1].get_slope() == 1
    pyplot.close("all")


def test_each_part_of_a_hurdle_has_its_plots():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    rows = outcomes.table()
    model = glmm("counts ~ x + (x | g)", rows, family="poisson", hurdle="~ z + (z | g)", method="laplace")
    drawn = model.plot("effects", part="zero").axes[0].lines[0].get_xdata()
    assert_allclose(drawn, np.sort(model.ranef(part="zero")["g"].Intercept))
    for part, column, count in (("conditional", "x", np.sum(rows.counts > 0)), ("zero", "z", len(rows))):
        dots, *_, fixed = model.plot("lines", part=part).axes[0].lines
        assert len(dots.get_xdata()) == count
        assert_allclose(
            fixed.get_ydata(), model.predict({column: fixed.get_xdata()}, scale=part, exclude="g")
        )
    assert model.plot("means", column="z", scale="zero").axes[0].get_ylabel() == "probability of a zero"
    assert len(model.plot("convergence").axes) == 2
    assert "above zero" in model.plot("autocorrelation").axes[0].get_title()
    assert len(model.plot("residuals").axes[0].lines[0].get_xdata()) == len(rows)
    pyplot.close("all")
