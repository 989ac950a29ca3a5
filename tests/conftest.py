import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Even for the larger cases here, compiling takes longer than running.
jax.config.update("jax_disable_most_optimizations", True)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"


@pytest.fixture(params=["jax", "numpy"])
def both_ways(request, monkeypatch):
    """An oracle's case goes through `fit` and `infer`, or takes the same steps on NumPy."""
    monkeypatch.setattr("oracle.Case.on_numpy", request.param == "numpy")
