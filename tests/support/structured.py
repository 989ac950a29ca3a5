"""Our fits of the models with structured terms or residuals whose answers were recorded from R."""

from functools import cache

import jaxslopes
from benchmarks.structured import cases

table = cache(cases.table)


@cache
def fit(name):
    formula, options = cases.CASES[name]
    return (jaxslopes.glmm if "family" in options else jaxslopes.lmm)(formula, table(name), **options)


@cache
def blues(correlation, dispersion=None):
    """The depression trial, with no random term."""
    return jaxslopes.lmm(
        cases.BLUES, table("blues"), correlation=f"{correlation}(visit | patient)", dispersion=dispersion
    )
