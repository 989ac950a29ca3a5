"""Quadrature against the likelihood on a fine grid."""

import pytest
from support.glmm_oracle import KINDS, Likelihood, assert_maximises, fit, table


@pytest.mark.parametrize(
    ("family", "link", "random"),
    [*((*kind, "(1 | a)") for kind in KINDS), ("binomial", "logit", "(1 + x | a)")],
)
def test_quadrature_maximises_the_true_likelihood_and_ep_nearly_does(family, link, random):
    rows = table(family, link, rows=300, levels=(50, 1), scale=1.4)
    models = [fit(random, rows, family, link, method=each) for each in ("quadrature", "ep", "laplace")]
    true, *others = (Likelihood(model, rows) for model in models)
    assert_maximises(models[0], true, true.exact)
    by_ep, by_laplace = (true.exact(true.estimate) - true.exact(each.estimate) for each in others)
    assert -1e-6 < by_ep < max(by_laplace / 2, 1e-3)
