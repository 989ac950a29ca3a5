"""What the compiled program contains, and how often it is built."""

import re

import jax
import numpy as np
import pytest
from oracle import make

import jaxslopes
from jaxslopes.engine import fit as door
from jaxslopes.simulation import simulate


def test_new_values_and_tolerances_do_not_retrace(monkeypatch):
    traces, prepare = [], door.prepare
    monkeypatch.setattr(door, "prepare", lambda rows: traces.append(1) or prepare(rows))
    for seed, tol, sweeps in [(0, 1e-6, 100), (1, 1e-4, 200), (2, np.float32(1e-5), np.int32(300))]:
        make(1, seed, rows=97).fit(tol=tol, max_sweeps=sweeps)
    assert len(traces) == 1


@pytest.mark.parametrize("method", ["vem", "backfit"])
def test_exports_for_cuda(method):
    case = make(3)

    def run(y, X, terms):
        solution = jaxslopes.fit(y, X, terms, method=method)
        return jax.tree.leaves((solution, jaxslopes.infer(y, X, terms, solution)))

    text = jax.export.export(jax.jit(run), platforms=["cuda"])(case.y, case.X, case.terms).mlir_module()
    assert "stablehlo.while" in text
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert calls and all(call.startswith("cu") for call in calls), calls


def test_no_array_grows_with_the_rows_or_with_pairs_of_levels():
    small, n, levels = simulate("paper", 100), 10**8, 30_000

    def grown(array):
        return jax.ShapeDtypeStruct((n, *array.shape[1:]), array.dtype)

    terms = [jaxslopes.Term(grown(t.ids), grown(small.X), levels) for t in small.terms]
    text = jax.jit(jaxslopes.fit).lower(grown(small.y), grown(small.X), terms).as_text()
    shapes = {tuple(map(int, found.split("x")[:-1])) for found in re.findall(r"tensor<((?:\d+x)+)", text)}
    assert {shape for shape in shapes if np.prod(shape) >= n} == {(n,), (n, 4)}
