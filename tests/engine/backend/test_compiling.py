"""How many compiled programs are kept."""

import gc
import operator
from pathlib import Path

import numpy as np
import pytest

from jaxslopes.engine.backend import compiling


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="the limit is Linux's")
def test_old_programs_are_dropped_before_mappings_run_out():
    def mappings_after(sizes):
        for size in sizes:
            compiling.jit_call(operator.neg, np.ones(size))
        gc.collect()
        return Path("/proc/self/maps").read_text().count("\n")

    before = mappings_after(range(2, 2 + compiling.PROGRAMS))
    assert mappings_after(range(100, 100 + 2 * compiling.PROGRAMS)) < before + compiling.PROGRAMS
