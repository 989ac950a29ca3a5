"""Both solvers keep the interface's promises, held against dense algebra, and nothing above them tells them apart."""

import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.clusters import use_clusters
from support.exact import nested_and_crossed

import jaxslopes
from jaxslopes.engine.backend.arrays import using
from jaxslopes.engine.inputs.checks import as_rows
from jaxslopes.engine.levels.problem import as_given, reweigh
from jaxslopes.engine.rows.noise import bits
from jaxslopes.engine.solvers.choice import choose_solver
from jaxslopes.engine.solvers.interface import Tolerance
from jaxslopes.engine.solvers.iterative.clustered import Clustered

CASE = replace(nested_and_crossed(rows=500), sigma2=1.0)
V = CASE.V()
Z = [CASE.design(term) for term in CASE.terms]
P = np.linalg.inv(V) - np.linalg.solve(V, CASE.X) @ CASE.beta_covariance() @ np.linalg.solve(V, CASE.X).T


@pytest.fixture(params=["direct", "iterative", "direct, with clusters", "iterative, with clusters"])
def solved(request, monkeypatch):
    """The solver, its problem in the case's own coordinates, and the equations at the true covariances."""
    name, _, clusters = request.param.partition(",")
    use_clusters(monkeypatch, bool(clusters))
    with using(np):
        rows = as_rows(CASE.y, CASE.X, CASE.terms, CASE.weights)
        problem = reweigh(as_given(rows), CASE.y, CASE.weights)
        solver = choose_solver(rows, name).laid_out(rows).summed(problem)
        yield solver, problem, solver.factorise(problem, CASE.covariances)


def allowed(solved, tolerance):
    """Solves between clusters stop at a relative residual of 1e-8, whatever is asked of them."""
    return 1e-6 if isinstance(solved[0], Clustered) else tolerance


def random_tables(problem, columns):
    rng = np.random.default_rng(0)
    return [rng.normal(size=(*levels.Zy.shape, columns)) for levels in problem.terms]


def test_fit(solved):
    fit = solved[2].fit(None, Tolerance())
    assert fit.converged
    assert_allclose(fit.beta[:, 0], CASE.beta(), atol=allowed(solved, 1e-9))
    for k, effects in enumerate(CASE.effects()):
        assert_allclose(fit.effects.values[k][:, :, 0], effects, atol=allowed(solved, 1e-9))
        assert_allclose(fit.effects.scores[k].ravel(), Z[k].T @ P @ CASE.y, atol=allowed(solved, 1e-9))


def test_solve_holds_beta_at_zero(solved):
    responses = np.random.default_rng(0).normal(size=(len(V), 3))
    sums = [
        (z.T * CASE.weights @ responses).reshape(t.n_levels, -1, 3)
        for z, t in zip(Z, CASE.terms, strict=True)
    ]
    fit = solved[2].solve(sums, None, Tolerance())
    for z, prior, table in zip(Z, CASE.priors(), fit.effects.values, strict=True):
        assert_allclose(
            table.reshape(-1, 3), prior @ z.T @ np.linalg.solve(V, responses), atol=allowed(solved, 1e-9)
        )


def test_project(solved):
    effects = random_tables(solved[1], 3)
    response = sum(z @ table.reshape(-1, 3) for z, table in zip(Z, effects, strict=True))
    for z, table in zip(Z, solved[2].project(effects, Tolerance())[0], strict=True):
        assert_allclose(table.reshape(-1, 3), z.T @ P @ response, atol=allowed(solved, 1e-8))


def test_log_det_is_within_its_error(solved):
    found = solved[2].log_det(bits(0, 0))
    exact = np.linalg.slogdet(V * CASE.weights)[1] - np.linalg.slogdet(CASE.beta_covariance())[1]
    assert abs(found.value - exact) < 1e-8 + 4 * found.error < 4


def test_traces_are_within_their_error_and_exact_once_every_level_is_probed(solved):
    solver, problem, equations = solved
    probes = solver.first_probes(problem)
    by_level = isinstance(probes, tuple)
    probes = type(probes)(*np.array([levels.Zy.shape for levels in problem.terms]).T) if by_level else probes
    traces = equations.traces(True, probes, bits(0, 0), Tolerance())
    exact = []
    for z, term in zip(Z, CASE.terms, strict=True):
        q = z.shape[1] // term.n_levels
        exact.append(np.einsum("iaib->ab", (z.T @ P @ z).reshape(term.n_levels, q, term.n_levels, q)))
    errors = traces.coordinates.slope(traces.totals) - traces.coordinates.slope(exact)
    spreads = np.sqrt(np.diagonal(traces.noise.covariance)) if traces.noise else 0
    assert np.all(abs(errors) < 1e-7 + 4 * spreads) and np.max(spreads) < 0.1
    assert not (by_level and spreads.any())


def test_only_the_solvers_know_which_one_is_in_use():
    """Elsewhere their names may be listed as options, but are neither compared with anything nor imported."""
    root = Path(jaxslopes.__file__).parent
    paths = [path for path in root.rglob("*.py") if "solvers" not in path.parts[-3:]]
    found = []
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Compare | ast.Import | ast.ImportFrom):
                text = ast.unparse(node)
                words = ("'direct'", "'iterative'", "solvers.direct", "solvers.iterative", "solver.name")
                found += [(path.name, text) for word in words if word in text]
    assert len(paths) > 100 and not found
