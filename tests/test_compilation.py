"""What the compiled program contains, and how often it is built."""

import gc
import operator
import re
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from oracle import make

import jaxslopes
from jaxslopes.engine import fit as door
from jaxslopes.engine.backend import compiling
from jaxslopes.simulation import simulate


def test_new_values_and_tolerances_do_not_retrace(monkeypatch):
    traces, prepare = [], door.stages.prepare
    monkeypatch.setattr(door.stages, "prepare", lambda *given: traces.append(1) or prepare(*given))
    for seed, tol, sweeps in [(0, 1e-6, 1000), (1, 1e-4, 2000), (2, np.float32(1e-5), np.int32(3000))]:
        make(1, seed, rows=97).fit(tol=tol, max_sweeps=sweeps, accelerate=False)
    assert len(traces) == 1


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="the limit is Linux's")
def test_old_programs_are_dropped_before_mappings_run_out():
    def mappings_after(sizes):
        for size in sizes:
            compiling.jit_call(operator.neg, np.ones(size))
        gc.collect()
        return Path("/proc/self/maps").read_text().count("\n")

    before = mappings_after(range(2, 2 + compiling.PROGRAMS))
    assert mappings_after(range(100, 100 + 2 * compiling.PROGRAMS)) < before + compiling.PROGRAMS


@pytest.mark.parametrize(
    ("method", "solver"), [("vem", "auto"), ("backfit", "auto"), ("ml", "direct"), ("reml", "iterative")]
)
def test_exports_for_cuda(method, solver):
    case = make(2)
    case.terms[0] = replace(case.terms[0], n_levels=100)
    case.terms[1] = replace(case.terms[1], n_levels=90)

    def run(y, X, terms):
        solution = jaxslopes.fit(y, X, terms, method=method, solver=solver)
        return jax.tree.leaves((solution, jaxslopes.infer(y, X, terms, solution, effects=True)))

    text = jax.export.export(jax.jit(run), platforms=["cuda"])(case.y, case.X, case.terms).mlir_module()
    assert "stablehlo.while" in text
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert calls and all(call.startswith("cu") for call in calls), calls


def test_vmap_batches_no_lapack_call():
    """Batched calls can deadlock XLA's threads on a CPU."""
    case = make(2)

    def run(y):
        solution = jaxslopes.fit(y, case.X, case.terms, method="reml")
        return jaxslopes.infer(y, case.X, case.terms, solution, effects=True)

    text = jax.jit(jax.vmap(run)).lower(np.zeros((997, len(case.y)))).as_text()
    calls = [line for line in text.splitlines() if "custom_call @lapack" in line]
    assert calls and not [line for line in calls if "997x" in line]


def test_no_array_grows_with_the_rows_or_with_pairs_of_levels():
    small, n, levels = simulate("paper", 100), 10**8, 30_000

    def grown(array):
        return jax.ShapeDtypeStruct((n, *array.shape[1:]), array.dtype)

    terms = [jaxslopes.Term(grown(t.ids), grown(small.X), levels) for t in small.terms]
    text = jax.jit(jaxslopes.fit).lower(grown(small.y), grown(small.X), terms).as_text()
    shapes = {tuple(map(int, found.split("x")[:-1])) for found in re.findall(r"tensor<((?:\d+x)+)", text)}
    assert {shape for shape in shapes if np.prod(shape) >= n} == {(n,), (n, 4)}
