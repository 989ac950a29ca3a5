"""`jaxslopes demo`."""

import numpy as np
from numpy.testing import assert_allclose

from jaxslopes.cli import demo
from jaxslopes.cli.main import main


def test_demo_prints_estimates_near_the_truth(monkeypatch, capsys):
    monkeypatch.setattr(demo, "ROWS", 5_000)
    assert main(["demo"]) == 0
    lines = capsys.readouterr().out.split("Beside the truth:")[1].splitlines()[2:]
    truth, estimates = np.array([line.split()[-2:] for line in lines], float).T
    assert len(lines) == 18
    assert_allclose(estimates, truth, atol=0.4)
