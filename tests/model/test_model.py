"""`lmm` against lme4 and lmerTest on real data."""

import pytest
from numpy.testing import assert_allclose
from support.lme4 import fit

from benchmarks.reference import LME4, table

SMALL = ["sleepstudy", "sleepstudy_diagonal", "sleepstudy_weighted", "dyestuff2", "penicillin", "pastes"]


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", SMALL)
def test_agrees_with_lme4(name, method):
    model, theirs = fit(name, method), LME4[name][method]
    ours = model.to_dict()
    assert ours["converged"] and ours["solver"] == "direct" and ours["log_likelihood_se"] == 0
    assert (ours["n_obs"], ours["singular"]) == (theirs["n_obs"], theirs["singular"])
    assert_allclose(ours["log_likelihood"], theirs["log_likelihood"], rtol=0, atol=1e-7)
    for key in ("sigma2", "fixed", "standard_errors", "satterthwaite_df"):
        assert ours[key] == pytest.approx(theirs[key], rel=1e-4)
    for a, b in zip(ours["random"], theirs["random"], strict=True):
        assert (a["group"], a["columns"]) == (b["group"], b["columns"])
        assert_allclose(a["covariance"], b["covariance"], rtol=1e-3, atol=1e-8)
    assert_allclose(model.fitted()[:5], theirs["first_fitted"], rtol=1e-6)
    assert_allclose(model.predict(table(name)), model.fitted())
