"""`lmm` on NumPy and with compiled passes: one answer, few compilations, and an ear for Ctrl-C."""

import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

from jaxslopes import InputError, lmm
from jaxslopes.engine.backend import compiling, lapack, passes, running, threads

FORMULA = "y ~ x + (1 + x | a) + (1 | b)"


def table(seed):
    """Of a random size. b has too many levels for the iterative solver's dense block."""
    rng = np.random.default_rng(seed)
    n, levels = rng.integers(1500, 2500), rng.integers(135, 160, 2)
    a, b, x = *rng.integers(0, levels, (n, 2)).T, rng.normal(size=n)
    u, w = rng.normal(size=(3, 160)), rng.uniform(0.5, 2, n)
    return {
        "y": x + u[0, a] + 0.5 * u[1, a] * x + u[2, b] + rng.normal(size=n),
        "x": x,
        "a": a,
        "b": b,
        "w": w,
    }


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """So that a table takes several, and the last is partly empty."""
    monkeypatch.setattr(passes, "BLOCK_ENTRIES", 6000)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(("seed", "method"), list(enumerate(["reml", "ml", "vem", "backfit"])))
def test_both_ways_give_one_answer(seed, method, solver):
    data = table([seed, len(solver)])
    plain, compiled = (
        lmm(FORMULA, data, weights="w", method=method, solver=solver, seed=seed, jit=jit)
        for jit in (False, True)
    )
    assert (plain.jit, compiled.jit) == (False, True)
    assert_allclose(*(m.fixef()[["estimate", "std_error"]] for m in (plain, compiled)), rtol=1e-6)
    assert_allclose(*(m.varcorr().estimate for m in (plain, compiled)), rtol=1e-6)
    assert_allclose(*(m.ranef_se()["b"] for m in (plain, compiled)), rtol=1e-6)
    if method in ("ml", "reml"):
        assert_allclose(compiled.log_likelihood, plain.log_likelihood, rtol=0, atol=1e-6)


def test_other_row_and_level_counts_reuse_the_passes(monkeypatch):
    lmm(FORMULA, table(10), weights="w", solver="iterative", jit=True)
    traced, as_chunk = [], passes.as_chunk

    def spy(rows, *rest):
        traced.append(not isinstance(rows.y, np.ndarray))
        return as_chunk(rows, *rest)

    monkeypatch.setattr(passes, "as_chunk", spy)
    lmm(FORMULA, table(11), weights="w", solver="iterative", jit=True)
    assert not any(traced)
    lmm("y ~ 1 + (1 | a)", table(11), jit=True)
    assert any(traced)


def test_only_large_tables_are_compiled_by_default(monkeypatch):
    assert lmm(FORMULA, table(0), weights="w").jit is False
    monkeypatch.setattr(running, "MAX_COPIED", 1000)
    assert lmm(FORMULA, table(0), weights="w").jit is True
    with pytest.raises(InputError, match="jit must be one of"):
        lmm(FORMULA, table(0), jit="yes")


def test_the_callers_threads_are_restored_when_fits_overlap():
    with threadpool_limits(2):
        before, first, second = threadpool_info(), threads.one_thread(), threads.one_thread()
        first.__enter__(), second.__enter__()
        assert {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"} == {1}
        first.__exit__(None, None, None), second.__exit__(None, None, None)
        assert threadpool_info() == before


def test_a_forked_worker_does_not_wait_for_jax(monkeypatch):
    monkeypatch.setattr(compiling, "_processes", {-1})
    monkeypatch.setattr(running, "MAX_COPIED", 1000)
    assert lmm(FORMULA, table(0)).jit is False
    with pytest.raises(InputError, match="spawn"):
        lmm(FORMULA, table(0), jit=True)


def test_large_factorisations_match_numpy(monkeypatch):
    for name, value in {"PANELLED": 0, "PANEL": 4, "SLOW": 0}.items():
        monkeypatch.setattr(lapack, name, value)
    root = np.random.default_rng(0).normal(size=(9, 6))
    matrix = root.T @ root
    factor = lapack.lapack("dpotrf", matrix)
    assert_allclose(factor, np.linalg.cholesky(matrix))
    assert_allclose(lapack.lapack("dpotri", factor), np.tril(np.linalg.inv(matrix)))
    assert np.isnan(lapack.lapack("dpotrf", -matrix)).all()


@pytest.mark.parametrize("jit", [False, True])
def test_an_interrupt_that_python_discards_still_ends_the_fit(jit, monkeypatch):
    def swallow(*_):
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    assert threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr("jaxslopes.model.fitting.review", swallow)
            lmm(FORMULA, table(0), weights="w", jit=jit)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert lmm(FORMULA, table(0), weights="w", jit=jit).converged


INTERRUPTED = """
import os, signal, sys, jaxslopes

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda event, what: (event, *what[:1]) == ("import", "jax._src.core") and signal.raise_signal(2))
try:
    jaxslopes.lmm
except KeyboardInterrupt:
    print("interrupted", end=" ")

import jax
data, sent = jaxslopes.simulation.simulate("diagonal", 500), []

def interrupt(event, *_, **__):
    if event.endswith("to_mlir_module_duration") and not sent:  # XLA starts next
        sent.append(os.kill(os.getpid(), signal.SIGINT))

jax.monitoring.register_event_duration_secs_listener(interrupt)
try:
    jaxslopes.lmm(data.formula, data.table(), jit=True)
except KeyboardInterrupt:
    print("interrupted", jaxslopes.lmm(data.formula, data.table(), jit=True).converged)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="there, os.kill ends the process")
def test_ctrl_c_during_an_import_or_a_compilation_leaves_a_sound_process():
    done = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout) == (0, "interrupted interrupted True\n"), done.stderr
