"""Every family, with each solver, gives NumPy's answer in every way of running, and exports for a GPU.

The tests of one setup run together. They share its fit on NumPy, and the export reuses the trace of `fit` and `infer`.
"""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ways
from support.glmm_oracle import fit

import jaxslopes
from jaxslopes.engine.backend import passes

# Optimised programs take longer to compile, so only these run as users run them.
AS_USERS_DO = {
    ("binomial", "direct", ways.all_compiled),
    ("binomial", "direct", ways.on_two_devices),
    ("negative_binomial", "iterative", ways.with_compiled_passes),
}


@pytest.fixture(scope="module", params=list(ways.setups()), ids=str)
def setup(request):
    return request.param


@pytest.fixture(scope="module")
def expected(setup):
    return ways.on_numpy(setup)


@pytest.fixture
def run(setup, request):
    def results(way):
        if (setup.family, setup.solver, way) in AS_USERS_DO:
            return request.getfixturevalue("as_users_do")(way, setup)
        return way(setup)

    return results


def assert_same_steps(setup, found, expected):
    """`lmm` and `glmm` take the same steps with the same draws however they run, so only rounding differs."""
    linear = setup.family == "gaussian"
    for name, values in expected.items():
        near_zero = 1e-6 if name == "effects" else 0
        assert_allclose(found[name], values, rtol=1e-6 if linear else 1e-5, atol=near_zero, err_msg=name)
    if linear:
        assert_allclose(found["log-likelihood"], expected["log-likelihood"], rtol=1e-9)
    if linear and setup.solver == "direct":
        assert_allclose(found["own parameters"], expected["own parameters"], rtol=1e-9)


def test_compiled_passes(setup, expected, run, monkeypatch):
    # The table then takes several blocks, and the last is partly empty.
    monkeypatch.setattr(passes, "BLOCK_ENTRIES", 6000)
    assert_same_steps(setup, run(ways.with_compiled_passes), expected)


def test_two_devices(setup, expected, run):
    assert_same_steps(setup, run(ways.on_two_devices), expected)


def test_fit_then_infer(setup, expected, run):
    """A solution holds no sites, so with a family `infer` finds them again, to within the fit's tolerance."""
    tolerances = {
        "beta": {"atol": 1e-3},
        "standard errors": {"rtol": 5e-3},
        "covariances": {"atol": 1e-3},
        "own parameters": {"atol": 2e-3},
        "log-likelihood": {"atol": 0.02},
        "effects": {"atol": 1e-3},
        "errors of effects": {"rtol": 5e-3},
    }
    for name, values in run(ways.all_compiled).items():
        tolerance = {"rtol": 1e-6, "atol": 1e-6} if setup.family == "gaussian" else tolerances[name]
        assert_allclose(values, expected[name], err_msg=name, **tolerance)


def test_exports_for_cuda(setup):
    ways.assert_exports_for_cuda(setup.fit_and_infer, *setup.arrays())


def test_threads_change_nothing_on_a_table_that_is_large_enough_to_share(as_users_do):
    setup = ways.Setup("gaussian", "iterative", "reml", size=150_001)
    expected = ways.on_numpy(setup)
    for way in (ways.on_numpy, ways.with_compiled_passes):
        assert_same_steps(setup, as_users_do(way, setup), expected)


def test_under_vmap_a_bad_response_fails_alone():
    setup = ways.Setup("binomial", "direct", "ep", size=400)
    rows = setup.table()
    y, X, terms, given = setup.arrays()
    run = jax.jit(jax.vmap(lambda y: jaxslopes.fit(y, X, terms, family="binomial", **given)))
    fits, beta = (
        run(np.stack([y, 1 - y, y + 1])),
        fit("(1 + x | a) + (1 | b)", rows, "binomial").fixef().estimate,
    )
    assert fits.converged.tolist() == [True, True, False] and np.isnan(fits.beta[2]).all()
    assert_allclose(fits.beta[0], beta, atol=1e-4)
