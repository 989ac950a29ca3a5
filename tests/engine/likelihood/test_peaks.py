"""Tables whose likelihood has two peaks."""

from itertools import islice

import numpy as np

from benchmarks.peaks import profile, with_two_peaks
from jaxslopes import lmm
from jaxslopes.engine.likelihood import peaks


def test_the_higher_of_two_peaks_is_found(monkeypatch):
    g = np.repeat(np.arange(8), [120, 80, 1, 1, 1, 2, 2, 3])
    ys = list(islice(with_two_peaks(g), 20))

    def misses():
        fits = ((lmm("y ~ 1 + (1 | g)", {"y": y, "g": g}), y) for y in ys)
        return sum(fit.log_likelihood < profile(y, g, 4000).max() - 1e-3 for fit, y in fits)

    assert misses() == 0
    monkeypatch.setattr(peaks, "RATIO", np.inf)  # without the scan, these tables are hard
    assert misses() > 0
