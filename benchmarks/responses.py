"""The models of `families/cases.py`, each with its glmmTMB call, in the form that the timings take."""

from benchmarks.families import cases
from benchmarks.repeated import Case

CASES = {
    name: Case(formula, options, "glmmTMB::" + cases.answers("fits")[name]["call"])
    for name, (formula, options) in cases.CASES.items()
}
table = cases.table
