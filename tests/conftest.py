"""Settings that make the tests quick, and fixtures for all folders. `as_users_do` undoes the settings."""

import gc
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import jax
import pytest
import scipy.linalg  # noqa: F401  (loads its BLAS, so that the limit reaches it)
from threadpoolctl import threadpool_limits

from jaxslopes import lmm

pytest.register_assert_rewrite("support")

from support.glmm_oracle import table  # noqa: E402
from support.study import FORMULA, study  # noqa: E402

QUICK = {
    # Even for the larger cases here, compiling takes longer than running.
    "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    # XLA's older code generator, on one thread, takes less time still.
    "XLA_FLAGS": "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=true "
    "--xla_cpu_parallel_codegen_split_count=1",
    # The workers already fill the cores.
    "OPENBLAS_NUM_THREADS": "1",
}
os.environ |= QUICK
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
threadpool_limits(1)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 2)

# Tracing leaves millions of objects alive, which the collector would otherwise visit again and again.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture
def as_users_do(monkeypatch):
    """Calls a function of `support` in a new process that has two devices, and otherwise every default.

    So BLAS has its threads, XLA optimises, and float64 is off until the package turns it on.
    """
    for name in QUICK:
        monkeypatch.delenv(name)
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    monkeypatch.setenv("PYTHONWARNINGS", "error::UserWarning,error::RuntimeWarning")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result()


@pytest.fixture
def way(request, monkeypatch):
    """An oracle's case goes through `fit` and `infer`, or by default takes the same steps on NumPy."""
    monkeypatch.setattr("support.oracle.Case.on_numpy", getattr(request, "param", "numpy") == "numpy")


@pytest.fixture(scope="session")
def rows():
    """The study, made unbalanced."""
    return study().drop(index=range(3, 240, 7))


@pytest.fixture(scope="session")
def model(rows):
    """A weighted REML fit of those rows."""
    return lmm(FORMULA, rows, weights="w")


@pytest.fixture(scope="session")
def binary():
    """A table with one trial a row."""
    return table("binomial", "logit").assign(y=lambda d: d.y.round(), w=1)
