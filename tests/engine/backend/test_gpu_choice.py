"""What `lmm` and `glmm` do where JAX reports a GPU. The CPU stands in for it, so this shows no GPU's speed."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.glmm_oracle import table

from jaxslopes import InputError, Term, glmm, lmm
from jaxslopes.engine.backend import running
from jaxslopes.engine.inputs.checks import as_rows
from jaxslopes.engine.solvers.choice import choose_solver, predicted_cost


@pytest.fixture
def card(monkeypatch):
    """Call it with the card's bytes."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(running, "has_plugin", lambda: True)
    return lambda size: monkeypatch.setattr(running, "device_memory", lambda: size)


def goes_to_the_card(n, method, jit=None):
    ones = np.ones((n, 1))
    rows = as_rows(ones[:, 0], ones, [Term(np.arange(n) % 1000, None, 1000, columns=(0,))], None)
    work = predicted_cost(rows, choose_solver(rows, "auto"), method)
    with running.running(rows, jit, work, fixed_weights=method == "reml") as run:
        assert isinstance(run.rows.y, jax.Array) == run.jit
        return run.jit


def test_a_generalised_fit_goes_sooner_than_a_linear_one(card):
    card(16e9)
    assert [goes_to_the_card(2_000_000, method) for method in ("reml", "ep")] == [False, True]
    assert not goes_to_the_card(10_000, "ep")


def test_a_fit_that_is_too_large_stays_on_the_host(card):
    card(1e9)
    assert not goes_to_the_card(2_000_000, "ep")
    assert goes_to_the_card(2_000_000, "reml", jit=True)
    with pytest.raises(InputError, match=r"on the GPU, which has 1\.0 GB; use jit=False"):
        goes_to_the_card(2_000_000, "ep", jit=True)


def test_kenward_roger_and_profiles_run_all_compiled(card):
    rows = table("poisson", "log")
    card(16e9)
    models = [lmm("y ~ x + (1 | a)", rows, jit=jit) for jit in (False, True)]
    assert_allclose(*(model.fixef(df="kenward-roger") for model in models), rtol=1e-6)
    assert_allclose(*(model.confint("sigma") for model in models), rtol=1e-4)


def test_a_generalised_profile_runs_all_compiled(card):
    rows = table("poisson", "log")
    card(16e9)
    models = [
        glmm("y ~ x + (1 | a)", rows, family="poisson", method="laplace", jit=jit) for jit in (False, True)
    ]
    assert_allclose(*(model.confint("sd(Intercept | a)") for model in models), rtol=1e-4)
    assert_allclose(*(model._record.generalised.quadrature_shift for model in models), rtol=1e-4)
