"""Further families, dispersions and zero parts against glmmTMB and the true likelihood, on real data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.families.cases import CASES, answers, table
from jaxslopes import glmm


def fit(name, **options):
    formula, given = CASES[name]
    ours = glmm(formula, table(name), **given, **options).to_dict()
    assert ours["converged"] and not ours["singular"]
    return ours


def gaps(ours, theirs):
    """In the log-likelihood; in any coefficient, over its error; and relatively, in any error or variance."""
    coefficients, others = [], []
    for own, part in [
        (ours, theirs),
        *((ours[key], theirs[key]) for key in ("dispersion", "zero") if key in theirs),
    ]:
        assert own["fixed"].keys() == part["fixed"].keys()
        for name, error in part["standard_errors"].items():
            coefficients.append((own["fixed"][name] - part["fixed"][name]) / error)
            others.append(own["standard_errors"][name] / error - 1)
    for own, term in zip(ours["random"], theirs["random"], strict=True):
        assert (own["group"], own["columns"]) == (term["group"], term["columns"])
        scales = np.sqrt(np.diag(term["covariance"]))
        others.extend((np.subtract(own["covariance"], term["covariance"]) / np.outer(scales, scales)).ravel())
    if "power" in theirs:
        others.append(ours["power"] / theirs["power"] - 1)
    return np.array(
        [
            np.max(np.abs(each))
            for each in (ours["log_likelihood"] - theirs["log_likelihood"], coefficients, others)
        ]
    )


@pytest.mark.parametrize("name", CASES)
def test_laplace_agrees_with_glmmtmb(name):
    ours, theirs = fit(name, method="laplace"), answers("fits")[name]
    np.testing.assert_array_less(gaps(ours, theirs), [1e-3, 0.01, 0.015])
    n, count = theirs["n_obs"], theirs["n_parameters"]
    assert ours["n_obs"] == n
    assert_allclose([ours["aic"], ours["bic"]], np.array([2, np.log(n)]) * count - 2 * ours["log_likelihood"])


@pytest.mark.parametrize("name", ["gasoline_beta", "nights_beta_binomial", "epilepsy_nbinom1"])
def test_quadrature_reaches_the_true_maximum(name):
    np.testing.assert_array_less(
        gaps(fit(name, method="quadrature"), answers("fits")[name]["exact"]), [5e-3, 0.01, 0.01]
    )


@pytest.mark.parametrize("name", ["epilepsy_nbinom1", "training_tweedie", "visits_hurdle_nb"])
def test_the_default_is_no_further_from_it_than_laplace(name):
    theirs = answers("fits")[name]
    np.testing.assert_array_less(gaps(fit(name), theirs["exact"]), gaps(theirs, theirs["exact"]) + 0.01)
