"""Warnings that the package keeps to itself."""

import threading
import warnings

import pytest

from jaxslopes.errors import FitWarning, quietly, warn


def test_one_threads_quiet_leaves_the_others_and_the_filters_alone():
    with pytest.warns(FitWarning) as shown:
        filters = list(warnings.filters)
        with quietly():
            warn("dropped")
            other = threading.Thread(target=warn, args=["from another thread"])
            other.start()
            other.join()
            assert warnings.filters == filters
        warn("afterwards")
    assert [str(each.message) for each in shown] == ["from another thread", "afterwards"]
