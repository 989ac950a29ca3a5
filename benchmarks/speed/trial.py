"""One fitter's data and stopwatch."""

import signal
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import designs, field, glmm_reference, r_calls, reference
from jaxslopes import Term
from jaxslopes.simulation.workloads import WORKLOADS, Workload, respond, simulate

# A call is repeated only while the calls so far have taken fewer seconds than this.
PATIENCE = 60


class Absent(Exception):
    """A peer is not installed, or cannot fit the model."""


@dataclass
class Trial:
    data: str  # a workload or design and its rows, such as "paper 1e7", or the name of a real model
    repeats: int
    time_limit: float
    folder: Path  # for scratch files

    def workload(self) -> Workload:
        name, rows = self.data.split()
        return simulate(name, int(float(rows))) if name in WORKLOADS else _widened(name, int(float(rows)))

    @cached_property
    def model(self) -> tuple[str, pd.DataFrame]:
        """The formula and the table."""
        if self.data in reference.FORMULAS:
            return reference.FORMULAS[self.data], reference.table(self.data)
        if self.data in glmm_reference.ANSWERS:
            return glmm_reference.ANSWERS[self.data]["formula"], glmm_reference.table(self.data)
        if self.data in r_calls.CASES:
            return r_calls.CASES[self.data].formula, r_calls.table(self.data)
        name, rows = self.data.split()
        return designs.model(name, int(float(rows)))

    @property
    def family(self) -> dict[str, str]:
        """`glmm`'s family and link, or nothing for a linear model."""
        case = {"family": "binomial", "link": "logit"} if self.data.startswith("clicks") else {}
        case = {"family": "binomial", "link": "probit"} if "-binary" in self.data else case
        case = glmm_reference.ANSWERS.get(self.data, case) | self.options
        return {key: case[key] for key in ("family", "link") if key in case}

    @property
    def options(self) -> dict[str, str]:
        """Those that a model with structured terms or residuals, a dispersion or a zero part needs."""
        if self.data in r_calls.CASES:
            return r_calls.CASES[self.data].options
        return field.OPTIONS.get(self.data.split()[0].split("-")[0], {})

    @property
    def call(self) -> str:
        """The same fit in R."""
        if self.data in r_calls.CASES:
            return r_calls.CASES[self.data].call
        return field.CALLS[self.data.split()[0]]

    @property
    def weights(self) -> str | None:
        return reference.LME4.get(self.data, {}).get("weights")

    def once(self, call: Callable[[], Any]) -> tuple[float, Any]:
        """Seconds, and the result. At the time limit the process dies, even inside native code."""
        signal.setitimer(signal.ITIMER_REAL, self.time_limit)
        start = time.perf_counter()
        result = call()
        seconds = time.perf_counter() - start
        signal.setitimer(signal.ITIMER_REAL, 0)
        return seconds, result

    def median(self, call: Callable[[], Any]) -> tuple[float, Any]:
        times: list[float] = []
        while len(times) < self.repeats and sum(times) < PATIENCE:
            seconds, result = self.once(call)
            times.append(seconds)
        return statistics.median(times), result


def answer(method: str, beta: Any, covariances: dict[str, Any], sigma2: float) -> dict[str, Any]:
    """Estimates in one order, to be held against another fitter's. `covariances` are by grouping factor."""
    matrices = [np.asarray(covariances[group], float).tolist() for group in sorted(covariances)]
    return {
        "method": method,
        "beta": np.asarray(beta).tolist(),
        "covariances": matrices,
        "sigma2": float(sigma2),
    }


def likelihood(value: float, sigma2: float = 1, error: float = 0, method: str = "lmm") -> dict[str, Any]:
    """The same for a fit to a table, where fitters name and order their estimates differently."""
    return {"method": method, "log_likelihood": float(value), "error": error, "sigma2": float(sigma2)}


def _widened(name: str, rows: int) -> Workload:
    """`paper` with more covariates: `19-columns` gives a slope on each to one term, and `200-fixed` does not."""
    base, rng = simulate("paper", rows), np.random.default_rng(1)
    p, q = {"19-columns": (19, 19), "200-fixed": (200, 4)}[name]
    X = np.column_stack([base.X, rng.standard_normal((rows, p - 4))])
    terms = [Term(base.terms[0].ids, None, base.terms[0].n_levels, columns=tuple(range(q))), base.terms[1]]
    covariances = [0.8 * np.eye(q) + 0.2, base.covariances[1]]
    return respond(rng, replace(base, X=X, terms=terms, beta=np.full(p, 0.1), covariances=covariances))
