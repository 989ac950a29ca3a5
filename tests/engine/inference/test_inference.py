"""Standard errors and the comparison with least squares, against dense algebra."""

import numpy as np
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose
from support.oracle import both_ways, make


@both_ways("n_terms", [2], [1], [3])
def test_inference(n_terms):
    case = make(n_terms)
    solution = case.fit()
    ours, fitted = case.infer(solution), case.at(solution)
    gls = fitted.beta_covariance()
    assert np.isinf(ours.df).all() and ours.log_likelihood is None
    assert_allclose(ours.covariance, gls, atol=1e-8)
    assert_allclose(
        ours.p_values, 2 * scipy.stats.norm.sf(abs(solution.beta) / np.diag(gls) ** 0.5), rtol=1e-6
    )

    X, w = case.X, case.weights
    bread = np.linalg.inv(X.T * w @ X)
    hat = bread @ (X.T * w)
    reported = bread * (w @ (case.y - X @ hat @ case.y) ** 2) / (len(X) - X.shape[1])
    true = hat @ fitted.V() @ hat.T
    assert_allclose(ours.ols.beta, hat @ case.y)
    assert_allclose(ours.ols.standard_errors, np.diag(reported) ** 0.5)
    for ratio, bottom in ((ours.ols.naivety, reported), (ours.ols.inefficiency, gls)):
        worst, c = scipy.linalg.eigvalsh(true, bottom)[-1], np.asarray(ratio.combination)
        assert_allclose(ratio.each, np.diag(true) / np.diag(bottom), rtol=1e-6)
        assert_allclose([ratio.worst, c @ true @ c / (c @ bottom @ c)], worst, rtol=1e-6)
