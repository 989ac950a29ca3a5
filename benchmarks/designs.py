"""Simulated tables whose grouping factors are related in the ways that decide which solver is quicker."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.random import Generator

from benchmarks import field
from jaxslopes.simulation.workloads import WORKLOADS, respond, simulate

Groups = dict[str, np.ndarray]


def nested(rng: Generator, rows: int) -> Groups:
    """Pupils in classes in schools."""
    pupil = np.arange(rows) // 3
    return {"a": pupil, "b": pupil // 6, "c": pupil // 24}


def moving(rng: Generator, rows: int) -> Groups:
    """Pupils have a new teacher each year, in their own school but for one time in twenty."""
    pupil, schools = np.arange(rows) // 4, max(rows // 400, 2)
    school = np.where(rng.random(rows) < 0.05, rng.integers(0, schools, rows), pupil % schools)
    return {"a": pupil, "b": 16 * school + rng.integers(0, 16, rows), "c": school}


def ratings(rng: Generator, rows: int) -> Groups:
    """Users and items of skewed popularity."""
    weights = {"a": rng.lognormal(0, 1, rows // 12), "b": rng.lognormal(0, 1, round(2 * rows**0.55))}
    return {name: rng.choice(len(w), rows, p=w / w.sum()) for name, w in weights.items()}


def experiment(rng: Generator, rows: int) -> Groups:
    """Every subject sees every item."""
    return dict(zip("ab", np.divmod(np.arange(rows), round(rows**0.45)), strict=True))


DESIGNS = {design.__name__: design for design in (nested, moving, ratings, experiment)}


def model(name: str, rows: int) -> tuple[str, pd.DataFrame]:
    """A workload, or a design with intercepts. With `-slopes` after its name, each factor has a slope too.

    After the name of one of `field.py`'s designs, `-binary` keeps only the response's sign, and a number is its `moving`
    or its `days`.
    """
    if (parts := name.split("-"))[0] in field.DESIGNS:
        formula, table = field.DESIGNS[parts[0]](
            rows, *(float(part) for part in parts[1:] if part != "binary")
        )
        return formula, table.assign(y=table.y > 0) if "binary" in parts else table
    if name == "clicks-independent":
        base = simulate("clicks", rows)
        terms = [replace(term, covariance="diagonal") for term in base.terms]
        covariances = [np.diag(np.diag(each)) for each in base.covariances]
        workload = respond(np.random.default_rng(1), replace(base, terms=terms, covariances=covariances))
        return workload.formula, pd.DataFrame(workload.table())
    if name in WORKLOADS:
        workload = simulate(name, rows)
        return workload.formula, pd.DataFrame(workload.table())
    rng, (design, _, slopes) = np.random.default_rng(0), name.partition("-")
    groups, (x, y) = DESIGNS[design](rng, rows), rng.normal(size=(2, rows))
    for ids in groups.values():
        effects = rng.normal(size=(2, ids.max() + 1))[:, ids]
        y += 0.7 * effects[0] + 0.3 * bool(slopes) * effects[1] * x
    terms = " + ".join(f"(1{' + x' * bool(slopes)} | {group})" for group in groups)
    return f"y ~ x + {terms}", pd.DataFrame({"y": y + x, "x": x, **groups})
