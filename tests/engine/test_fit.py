"""What must hold of `fit` for any data. Most cases have the shapes of `make(2)`, which is compiled once."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.oracle import assert_same_fit, make

import jaxslopes
from jaxslopes import FitWarning, InputError
from jaxslopes.engine.stages import estimation
from jaxslopes.simulation import simulate

seeds = pytest.mark.parametrize("seed", range(4))


def test_new_values_and_tolerances_do_not_retrace(monkeypatch):
    traces, prepare = [], estimation.prepare
    monkeypatch.setattr(
        estimation, "prepare", lambda *given, **more: traces.append(1) or prepare(*given, **more)
    )
    for seed, tol, sweeps in [(0, 1e-6, 1000), (1, 1e-4, 2000), (2, np.float32(1e-5), np.int32(3000))]:
        make(1, seed, rows=97).fit(tol=tol, max_sweeps=sweeps, accelerate=False)
    assert len(traces) == 1


def test_no_array_grows_with_the_rows_or_with_pairs_of_levels():
    small, n, levels = simulate("paper", 100), 10**8, 30_000

    def grown(array):
        return jax.ShapeDtypeStruct((n, *array.shape[1:]), array.dtype)

    terms = [jaxslopes.Term(grown(t.ids), grown(small.X), levels) for t in small.terms]
    text = jax.jit(jaxslopes.fit).lower(grown(small.y), grown(small.X), terms).as_text()
    shapes = {tuple(map(int, found.split("x")[:-1])) for found in re.findall(r"tensor<((?:\d+x)+)", text)}
    assert {shape for shape in shapes if np.prod(shape) >= n} == {(n,), (n, 4)}


def with_term(case, k, **changes):
    return replace(case, terms=[replace(t, **changes) if i == k else t for i, t in enumerate(case.terms)])


@seeds
def test_row_order_and_level_labels_change_nothing(seed):
    case, rng = make(2, seed), np.random.default_rng(seed)
    order = rng.permutation(len(case.y))
    labels = [rng.permutation(term.n_levels) for term in case.terms]
    terms = [
        replace(t, ids=new[t.ids[order]], Z=None if t.Z is None else t.Z[order])
        for t, new in zip(case.terms, labels, strict=True)
    ]
    first = case.fit()
    second = replace(case, y=case.y[order], X=case.X[order], weights=case.weights[order], terms=terms).fit()
    assert_same_fit(first, second)
    for before, after, new in zip(first.effects, second.effects, labels, strict=True):
        assert_allclose(before, after[new], atol=1e-6)


@seeds
def test_units_change_nothing(seed):
    case, rng = make(2, seed), np.random.default_rng(seed)
    unit, x_units, z_units = (10 ** rng.uniform(-12, 12, size) for size in ((), 3, 2))
    scaled = replace(case, y=case.y * unit, X=case.X * x_units)
    first, second = case.fit(), with_term(scaled, 0, Z=case.terms[0].Z * z_units).fit()
    assert_allclose(second.beta * x_units / unit, first.beta, atol=1e-6)
    assert_allclose(second.sigma2 / unit**2, first.sigma2, rtol=1e-6)
    for k, scale in enumerate((z_units, x_units[[2, 0]])):
        assert_allclose(
            second.covariances[k] * np.outer(scale, scale) / unit**2, first.covariances[k], atol=1e-6
        )


def test_columns_far_from_zero_change_nothing():
    case = make(2)
    far = replace(case, y=case.y + 1e8, X=case.X + np.array([0, 1e7, 0]))
    far = with_term(far, 0, Z=case.terms[0].Z + np.array([0, 1e7]))
    first, second = case.fit(), far.fit()
    assert second.converged
    assert_allclose(second.beta[1:], first.beta[1:], atol=1e-5)
    assert_allclose(second.covariances[0][1, 1], first.covariances[0][1, 1], rtol=1e-5)
    assert_allclose(second.bound, first.bound, atol=1e-4)


def test_a_variance_of_zero_is_reached_and_flagged():
    case = make(2)
    rng, Z = np.random.default_rng(5), np.hstack([case.X, case.design(case.terms[0])])
    noise = rng.normal(size=len(case.y))
    case.y = noise - Z @ np.linalg.lstsq(Z.T * case.weights @ Z, Z.T * case.weights @ noise)[0]
    solution = case.fit()
    assert solution.singular[0] and solution.iterations < 20
    assert_allclose(solution.covariances[0], 0, atol=1e-7)


def test_a_dependent_column_is_dropped_and_named():
    case = make(2)
    case.X[:, 1] = 3.0
    with pytest.warns(FitWarning, match=r"columns \[1\]"):
        solution = case.fit()
    second = replace(case.terms[1], columns=(1, 0))
    without = replace(case, X=case.X[:, [0, 2]], terms=[case.terms[0], second]).at(solution)
    assert_allclose(solution.beta, np.insert(without.beta(), 1, 0), atol=1e-6)
    errors = case.analyse().inference.standard_errors
    assert_allclose(errors, np.insert(np.diag(without.beta_covariance()) ** 0.5, 1, np.nan), rtol=1e-6)


def test_running_out_of_sweeps_is_reported():
    with pytest.warns(FitWarning, match="after 2 sweeps, not converged"):
        solution = make(2).fit(max_sweeps=2)
    assert not solution.converged and solution.iterations == 2


def spoil(case, name, value):
    array = {
        "y": case.y,
        "X": case.X,
        "Z": case.terms[0].Z,
        "ids": case.terms[0].ids,
        "weights": case.weights,
    }
    array[name][5] = value
    return case


BAD_VALUES = [
    ("y", np.nan, r"y\[5\] is nan"),
    ("y", 1e200, "overflows"),
    ("X", np.inf, r"X\[5, 0\] is inf"),
    ("Z", np.nan, r"terms\[0\].Z\[5, 0\]"),
    ("ids", -1, r"terms\[0\].ids\[5\] is -1"),
    ("ids", 12, "from 0 to 11"),
    ("ids", 2**32 + 1, "from 0 to 11"),
    ("weights", -0.1, "negative"),
    ("weights", np.nan, r"weights\[5\] is nan"),
]


@pytest.mark.parametrize(("name", "value", "message"), BAD_VALUES)
def test_a_bad_value_is_named(name, value, message):
    with pytest.raises(InputError, match=message):
        spoil(make(2), name, value).fit()


def test_nothing_to_model_is_an_error():
    case = make(2)
    with pytest.raises(InputError, match="every weight is zero"):
        replace(case, weights=0 * case.weights).fit()
    for y in (0 * case.y, 0 * case.y + 0.1, case.X @ [1, 2, 3.3]):
        with pytest.raises(InputError, match="constant or an exact linear function"):
            replace(case, y=y).fit()


def test_under_jit_and_vmap_each_fit_is_its_own_and_bad_values_are_a_status():
    good = [make(2, seed) for seed in range(2)]
    cases = good + [spoil(make(2), name, value) for name, value, _ in BAD_VALUES]
    stacked = jax.tree.map(lambda *a: np.stack(a), *[(c.y, c.X, c.terms, c.weights) for c in cases])
    batch = jax.jit(jax.vmap(lambda y, X, terms, w: jaxslopes.fit(y, X, terms, weights=w)))(*stacked)
    assert batch.converged.tolist() == [True] * 2 + [False] * len(BAD_VALUES)
    assert np.isnan(batch.beta[2:]).all()
    for i, case in enumerate(good):
        assert_same_fit(jax.tree.map(lambda array, i=i: array[i], batch), case.fit())
