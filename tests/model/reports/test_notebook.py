"""What a notebook is sent. A stand-in for IPython records it."""

import sys
import time
from contextlib import closing
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest
from matplotlib import pyplot

from jaxslopes import text
from jaxslopes.model.reports import notebook, progress
from jaxslopes.model.reports.summary import Summary
from jaxslopes.model.reports.table import noted

LABEL = "<b>$x$ &amp; y"


@pytest.fixture
def sent(monkeypatch):
    bundles = []

    def display(bundle, **_):
        bundles.append(bundle)
        return SimpleNamespace(update=display)

    monkeypatch.setitem(
        sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=1))
    )
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    monkeypatch.setattr(progress, "TICK", 0.01)
    return bundles


def test_a_long_fit_shows_a_line_and_then_empties_it(sent, monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    with closing(progress.Progress(None)) as watch:
        watch.show("first")
        watch.show("second")
        assert any(time.sleep(0.01) or "second" in sent[-1]["text/plain"] for _ in range(3000))
    assert sent[-1] == {"text/plain": "", "text/html": ""} and capsys.readouterr() == ("", "")


@pytest.mark.parametrize(("show", "patience"), [(None, 1000), (False, 0)])
def test_a_quick_or_quiet_fit_sends_nothing(sent, monkeypatch, show, patience):
    monkeypatch.setattr(progress, "PATIENCE", patience)
    with closing(progress.Progress(show)) as watch:
        watch.show("fitting")
    assert not sent


@pytest.mark.parametrize(
    ("backend", "closed"), [("module://matplotlib_inline.backend_inline", True), ("widget", False)]
)
def test_a_figure_that_was_shown_is_not_left_for_the_end_of_the_cell(monkeypatch, backend, closed):
    class Formatters(dict):
        for_type = dict.__setitem__

    formatters = Formatters()
    pyplot.switch_backend("agg")
    ours, theirs = pyplot.figure(), pyplot.figure()
    shell = SimpleNamespace(display_formatter=SimpleNamespace(mimebundle_formatter=formatters))
    monkeypatch.setattr(notebook, "kernel_shell", lambda: shell)
    monkeypatch.setattr(pyplot, "get_backend", lambda: backend)
    notebook.show_once(ours)
    assert pyplot.fignum_exists(ours.number)
    assert [formatters[type(each)](each) for each in (ours, theirs)] == [None, None]
    assert pyplot.fignum_exists(ours.number) != closed and pyplot.fignum_exists(theirs.number)
    pyplot.close("all")


def test_labels_stay_text_and_colours_are_the_themes():
    table = noted({LABEL: [LABEL], "estimate": [1.5]}, [LABEL], index=[LABEL])
    for shown, count in ((table, 4), (Summary(LABEL), 1)):
        page = ElementTree.fromstring(shown._repr_html_())
        assert list(page.itertext()).count(LABEL) == count
        assert "mathjax_ignore" in page.get("class") and "color" not in shown._repr_html_()
    cells = ElementTree.fromstring(table._repr_html_()).iter("td")
    assert ["right" in cell.get("style") for cell in cells] == [False, False, True]


def test_columns_line_up_beside_wide_and_combining_characters():
    lines = text.align([["東京", "1"], ["e\u0301", "2"], ["abcde", "3"]], left=1)
    assert lines == [" 東京   1", " e\u0301      2", " abcde  3"]
