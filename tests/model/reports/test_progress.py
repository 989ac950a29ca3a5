"""The line of progress on stderr."""

import time
from contextlib import closing

from support.clean import DATA, FORMULA

from jaxslopes import lmm
from jaxslopes.model.reports import progress


def test_progress_is_shown_only_if_wanted(capsys):
    lmm(FORMULA, DATA)
    assert capsys.readouterr() == ("", "")
    lmm(FORMULA, DATA, progress=True)
    out, err = capsys.readouterr()
    assert not out and "fitting, sweep 2" in err and "change" in err


def test_the_clock_runs_while_the_fit_is_busy(capsys, monkeypatch):
    monkeypatch.setattr(progress, "TICK", 0.01)
    with closing(progress.Progress(True)):
        ticks = (time.sleep(0.01) or capsys.readouterr().err for _ in range(3000))
        assert "reading the table" in next(filter(None, ticks))
