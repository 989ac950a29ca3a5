"""Variational EM and backfitting against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.oracle import assert_same_fit, both_ways, make

seeds = pytest.mark.parametrize("seed", range(4))


@both_ways("n_terms", [2], [1], [3])
def test_vem_maximises_the_bound_and_gives_gls_and_blup(n_terms):
    case = make(n_terms)
    solution = case.fit(tol=1e-9)
    fitted = case.at(solution)
    assert solution.converged
    assert_allclose(solution.beta, fitted.beta(), atol=1e-8)
    for ours, exact in zip(solution.effects, fitted.effects(), strict=True):
        assert_allclose(ours, exact, atol=1e-7)
    assert_allclose(solution.bound, fitted.bound(), atol=1e-8)
    assert max(near.bound() for near in fitted.neighbours(1e-4)) <= fitted.bound() + 1e-10


@both_ways("clubbing accelerate", (False, False), (True, True), (False, True), (True, False))
def test_backfitting_holds_given_variances(clubbing, accelerate):
    case = make(2)
    case.covariances[0] = np.array([[1.0, -0.5], [-0.5, 0.25]])  # singular
    given = {"covariances": case.covariances, "sigma2": case.sigma2}
    solution = case.fit(method="backfit", clubbing=clubbing, accelerate=accelerate, tol=1e-10, **given)
    assert solution.singular.tolist() == [True, False]
    assert_allclose(solution.covariances, case.covariances, atol=1e-12)
    assert_allclose(solution.beta, case.beta(), atol=1e-7)
    assert_allclose(np.vstack(solution.effects), np.vstack(case.effects()), atol=1e-7)


@both_ways(
    "options",
    [{"clubbing": False, "accelerate": False, "start": "moments"}],
    [{"clubbing": False}],
    [{"covariances": [np.zeros((2, 2))] * 2, "sigma2": 50.0}],
)
def test_every_route_reaches_one_fixed_point(options):
    case = make(2)
    assert_same_fit(case.fit(tol=1e-10, **options), case.fit(tol=1e-10))


def with_term(case, k, **changes):
    return replace(case, terms=[replace(t, **changes) if i == k else t for i, t in enumerate(case.terms)])


@pytest.mark.usefixtures("way")
@pytest.mark.parametrize("accelerate", [True, False])
@seeds
def test_the_bound_never_falls(seed, accelerate):
    case = make(2, seed)
    case.y += np.random.default_rng(seed).standard_t(2, len(case.y)) * seed  # a wrong model, and weak effects
    bounds = [case.fit(max_sweeps=sweeps, accelerate=accelerate).bound for sweeps in range(1, 25)]
    assert np.diff(bounds).min() > -1e-9
    assert bounds[-1] > bounds[0] + 0.1


@pytest.mark.usefixtures("way")
@pytest.mark.parametrize("accelerate", [True, False])
def test_zero_weights_and_empty_levels_are_as_if_absent(accelerate):
    case = make(2)
    keep = (case.terms[0].ids != 11) & (np.arange(len(case.y)) % 7 > 0)
    masked = replace(case, weights=case.weights * keep).fit(accelerate=accelerate, tol=1e-10)
    first, second = case.terms
    terms = [
        replace(first, ids=first.ids[keep], Z=first.Z[keep], n_levels=11),
        replace(second, ids=second.ids[keep]),
    ]
    fewer = replace(case, y=case.y[keep], X=case.X[keep], weights=case.weights[keep], terms=terms).at(masked)
    assert not masked.effects[0][11].any()
    assert_allclose(masked.bound, fewer.bound(), atol=1e-7)
    assert max(near.bound() for near in fewer.neighbours(1e-4)) <= fewer.bound() + 1e-10


@pytest.mark.usefixtures("way")
def test_slow_trade_between_large_effects_is_not_mistaken_for_convergence():
    case = make(2)
    outer, inner = case.terms
    case = with_term(case, 0, ids=inner.ids % outer.n_levels)
    rng = np.random.default_rng(1)
    case.y += 300 * (rng.normal(size=40)[inner.ids] + rng.normal(size=12)[case.terms[0].ids])
    case.covariances = [np.diag([9e4, 1]), np.diag([1, 9e4])]
    solution = case.fit(method="backfit", covariances=case.covariances, sigma2=case.sigma2)
    assert_allclose(solution.effects[0], case.effects()[0], atol=0.05)
