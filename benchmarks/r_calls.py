"""The models of `structured/` and `families/`, each with its call in R, in the form that the timings take."""

import re
from typing import Any, NamedTuple

import pandas as pd

from benchmarks.families import cases as families
from benchmarks.structured import cases as structured

PACKAGES = {"lmer": "lme4", "lme": "nlme", "rma.mv": "metafor", "mmrm": "mmrm", "glmmTMB": "glmmTMB"}


class Case(NamedTuple):
    formula: str
    options: dict[str, Any]
    call: str  # in R, on the table d; f stands for the formula


def _case(formula: str, options: dict[str, Any], call: str) -> Case:
    """A generalised model's method is left to the timing."""
    kept = {key: value for key, value in options.items() if key != "method" or "family" not in options}
    return Case(formula, kept, f"{PACKAGES[call.partition('(')[0]]}::{call}")


CASES = {
    name: _case(*model, source.answers("fits")[name]["call"])
    for source in (structured, families)
    for name, model in source.CASES.items()
}


def table(name: str) -> pd.DataFrame:
    """Its grouping columns are factors, as some of R's packages need."""
    rows = (structured if name in structured.CASES else families).table(name)
    return rows.astype(dict.fromkeys(re.findall(r"\| (\w+)", CASES[name].call), "category"))
