"""Our fits of the models whose answers were recorded from lme4."""

from functools import cache

import jaxslopes
from benchmarks.reference import LME4, table


@cache
def fit(name, method):
    return jaxslopes.lmm(LME4[name]["formula"], table(name), method=method, weights=LME4[name]["weights"])
