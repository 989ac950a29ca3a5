"""Plots in the caller's axes."""

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from jaxslopes import InputError, lmm
from jaxslopes.model.plots import diagnostics, kinds

PANELS = {"effects": 2, "check": 4, "residuals": 2, "ols": 2}


@pytest.mark.parametrize("kind", kinds.OPTIONS)
def test_each_kind_draws_in_the_callers_axes_and_nowhere_else(model, kind, monkeypatch):
    monkeypatch.setattr(diagnostics, "DRAWN_POINTS", 10)  # so that the residuals need a colour bar
    count = PANELS.get(kind, 1)
    figure = Figure()
    *axes, spare = figure.subplots(1, count + 1)

    def state():
        places = [each.get_position().bounds for each in figure.axes]
        return figure.get_children(), places, spare.get_children(), pyplot.get_fignums()

    before = state()
    options = {"column": "b", "by": "a"} if kind == "means" else {}
    with pytest.raises(
        InputError, match="ax must be a list of 20" if kind == "lines" else f"has {count} panel"
    ):
        model.plot(kind, ax=[*axes, spare], **options)
    assert not any(each.has_data() for each in figure.axes)
    assert model.plot(kind, ax=axes if count > 1 else axes[0], **options) is figure
    figure.draw_without_rendering()
    assert all(each.has_data() for each in axes) and state() == before


def test_coefficients_are_those_of_the_table(model):
    panel = Figure().subplots()
    model.plot("coefficients", level=0.8, ax=panel)
    table = model.fixef(level=0.8).drop("Intercept")
    assert [each.get_text() for each in panel.get_yticklabels()] == list(table.index)
    assert_allclose(panel.lines[0].get_xydata(), np.c_[table.estimate, panel.get_yticks()])
    assert_allclose(np.array(panel.collections[0].get_segments())[:, :, 0], table[["lower", "upper"]])
    for options, message in [
        ({"column": "z"}, "Intercept, a"),
        ({"by": "a"}, "only of"),
        ({"ax": 1}, "Axes"),
    ]:
        with pytest.raises(InputError, match=message):
            model.plot("coefficients", **options)


def test_a_curve_is_drawn_as_one_with_only_random_intercepts(rows):
    model = lmm("y ~ x + I(x^2) + (1 | subj)", rows)
    means, lines = Figure().subplots(1, 2)
    model.plot("means", column="x", ax=means)
    model.plot("lines", ax=lines)
    x, y = means.lines[0].get_data()
    assert len(x) > 30
    assert_allclose(y, model.predict({"x": x}, exclude="all"))
    x, y = lines.lines[1].get_data()
    assert_allclose(y, model.predict({"x": x, "subj": "s00"}))
