"""Kenward and Roger's adjustment against dense algebra."""

import numpy as np
from numpy.testing import assert_allclose
from support.study import FORMULA

from jaxslopes import lmm


def test_weighted_kenward_roger_against_dense_algebra(model, rows):
    X = np.column_stack([model._record.blueprint.fixed.apply(rows)])
    subj, item = (rows[g].to_numpy(object)[:, None] == rows[g].to_numpy(object) for g in ("subj", "item"))
    t, one = rows.t.to_numpy(), np.ones(len(rows))
    G = [
        subj * 1.0,
        subj * np.outer(t, t),
        subj * (np.outer(t, one) + np.outer(one, t)),
        item * 1.0,
        np.diag(1 / rows.w),
    ]
    inverse = np.linalg.inv(np.tensordot(model.varcorr().estimate, G, axes=1))
    phi = np.linalg.inv(X.T @ inverse @ X)
    projection, S = inverse - inverse @ X @ phi @ X.T @ inverse, inverse @ X
    W = 2 * np.linalg.inv([[np.trace(projection @ a @ projection @ b) for a in G] for b in G])
    bias = sum(W[i, j] * S.T @ a @ projection @ b @ S for i, a in enumerate(G) for j, b in enumerate(G))
    slopes = np.array([np.diag(phi @ S.T @ each @ S @ phi) for each in G])
    ours = model.fixef(df="kenward-roger")
    assert_allclose(ours.std_error, np.sqrt(np.diag(phi + 2 * phi @ bias @ phi)), rtol=1e-5)
    assert_allclose(ours.df, 2 * np.diag(phi) ** 2 / np.einsum("ia,ij,ja->a", slopes, W, slopes), rtol=1e-4)
    scaled = lmm(FORMULA, rows.assign(w=1000 * rows.w), weights="w")
    assert_allclose(scaled.anova(df="kenward-roger"), model.anova(df="kenward-roger"), rtol=1e-4)
