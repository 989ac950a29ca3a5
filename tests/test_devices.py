"""Rows split over two devices, or two processes, give one device's estimates."""

import json
import socket
import subprocess
import sys

import pytest
import sharded
from numpy.testing import assert_allclose
from oracle import at_once

from jaxslopes.engine.options import choose_family


@pytest.mark.parametrize("processes", [1, 2])
def test_split_rows_change_nothing(processes, tmp_path):
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        port = str(spare.getsockname()[1])
    launches = [[]] if processes == 1 else [[port, "0"], [port, "1"]]
    workers = [
        subprocess.Popen([sys.executable, sharded.__file__, tmp_path / f"{i}", *rest])
        for i, rest in enumerate(launches)
    ]
    try:
        data = sharded.DATA
        expected = sharded.estimates(lambda *a, **k: at_once(*a, **k).solution, data.y, data.X, data.terms)
        assert [worker.wait(400) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    for path in tmp_path.iterdir():
        results = json.loads(path.read_text())
        for method, values in expected.items():
            assert_allclose(results[method], values, atol=1e-6)
        if processes == 1:
            for name, beta in results["layouts"].items():
                assert_allclose(beta, expected["vem"][: len(beta)], atol=1e-5, err_msg=name)
            options = {"family": choose_family("binomial", None)}
            clicks = sharded.clicks(
                lambda *a, **k: at_once(*a, **k).solution, data.y > 0, data.X, data.terms, **options
            )
            assert_allclose(results["clicks"], clicks, atol=1e-5)
            assert results["collectives"] == ["all-reduce"]
            assert_allclose(*results["lmm"], rtol=1e-9)
