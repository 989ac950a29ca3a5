import os

import jax
import pytest
import scipy.linalg  # noqa: F401  (loads its BLAS, so that the limit reaches it)
from threadpoolctl import threadpool_limits

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Even for the larger cases here, compiling takes longer than running.
jax.config.update("jax_disable_most_optimizations", True)
# The workers already fill the cores.
threadpool_limits(1)
os.environ |= {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "OPENBLAS_NUM_THREADS": "1"}


@pytest.fixture
def way(request, monkeypatch):
    """An oracle's case goes through `fit` and `infer`, or by default takes the same steps on NumPy."""
    monkeypatch.setattr("oracle.Case.on_numpy", getattr(request, "param", "numpy") == "numpy")
