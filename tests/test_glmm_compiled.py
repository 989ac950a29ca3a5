"""`fit(family=)` and compiled passes give what `glmm` gives on NumPy."""

import re

import jax
import numpy as np
import pytest
from glmm_oracle import fit, table
from numpy.testing import assert_allclose

import jaxslopes


def arrays(rows, family, crossed=True):
    X = np.column_stack([np.ones(len(rows)), rows.x])
    terms = [jaxslopes.Term(rows.a.to_numpy(), X, rows.a.max() + 1)]
    terms += [jaxslopes.Term(rows.b.to_numpy(), X[:, :1], rows.b.max() + 1)] * crossed
    given = {"weights": rows.w.to_numpy(), "offset": rows.o.to_numpy()}
    return rows.y.to_numpy(float), X[:, int(family == "ordinal") :], terms, given


@pytest.mark.parametrize(
    ("family", "method", "solver", "levels"),
    [("ordinal", "quadrature", "direct", (30, 1)), ("negative_binomial", "laplace", "iterative", (140, 130))],
)
def test_fit_and_infer(family, method, solver, levels):
    rows, crossed = table(family, "logit", rows=1200, levels=levels), method != "quadrature"
    y, X, terms, given = arrays(rows, family, crossed)
    solution = jaxslopes.fit(y, X, terms, family=family, method=method, solver=solver, **given)
    inference = jaxslopes.infer(y, X, terms, solution, **given)
    model = fit("(1 + x | a)" + " + (1 | b)" * crossed, rows, family, method=method, solver=solver)
    assert_allclose(solution.beta, model.fixef().estimate, atol=1e-3)
    assert_allclose(inference.standard_errors, model.fixef().std_error, rtol=5e-3)
    assert_allclose(inference.log_likelihood, model.log_likelihood, atol=0.02)
    own = (solution.shape, model.shape) if crossed else (solution.thresholds, model.thresholds().estimate)
    assert_allclose(*own, atol=2e-3)


def test_under_vmap_a_bad_response_fails_alone():
    rows = table("binomial", "logit")
    y, X, terms, given = arrays(rows, "binomial")
    run = jax.jit(jax.vmap(lambda y: jaxslopes.fit(y, X, terms, family="binomial", **given)))
    fits, beta = (
        run(np.stack([y, 1 - y, y + 1])),
        fit("(1 + x | a) + (1 | b)", rows, "binomial").fixef().estimate,
    )
    assert fits.converged.tolist() == [True, True, False] and np.isnan(fits.beta[2]).all()
    assert_allclose(fits.beta[0], beta, atol=1e-4)


def test_compiled_passes():
    rows = table("poisson", "log", rows=3000, levels=(200, 140))
    plain, compiled = (
        fit("(1 + x | a) + (1 | b)", rows, "poisson", solver="iterative", jit=j) for j in (False, True)
    )
    assert compiled.jit and not plain.jit
    assert_allclose(
        compiled.fixef()[["estimate", "std_error"]], plain.fixef()[["estimate", "std_error"]], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("family", "method", "solver"),
    [("binomial", "ep", "iterative"), ("ordinal", "laplace", "direct"), ("poisson", "quadrature", "auto")],
)
def test_exports_for_cuda(family, method, solver):
    y, X, terms, _ = arrays(table(family, "logit", levels=(140, 130)), family, method != "quadrature")
    options = {
        "family": family,
        "method": method,
        "solver": solver,
        "categories": 4 if family == "ordinal" else None,
    }
    run = jax.jit(lambda *given: jax.tree.leaves(jaxslopes.fit(*given, **options)))
    text = jax.export.export(run, platforms=["cuda"])(y, X, terms).mlir_module()
    assert "stablehlo.while" in text
    assert all(call.startswith("cu") for call in re.findall(r"custom_call @(\w+)", text))
