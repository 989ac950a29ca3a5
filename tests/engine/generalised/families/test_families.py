"""Weights, extreme responses and limiting cases of the families."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.glmm_oracle import fit, same, table

from jaxslopes import glmm

RIGHT = " ~ x + (1 | a)"


@pytest.mark.parametrize("method", ["ep", "laplace", "quadrature"])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "ordinal"])
def test_a_weight_of_two_is_the_row_twice(family, method):
    rows = table(family, "logit").assign(w=lambda d: 1 + d.index % 2)
    twice = rows.loc[rows.index.repeat(rows.w)].assign(w=1).reset_index()
    fits = [fit("(1 | a)", each, family, method=method) for each in (rows, twice)]
    same(*fits)
    assert_allclose(*(each.log_likelihood for each in fits), atol=1e-4)


@pytest.mark.parametrize("method", ["ep", "laplace", "quadrature"])
def test_extreme_responses_converge(binary, method):
    rng = np.random.default_rng(0)
    pure = binary.assign(y=np.where(binary.a < 6, binary.a % 2, binary.y))
    rare = table("binomial", "logit", rows=5000).assign(y=lambda d: rng.random(5000) < 0.002 * (1 + d.a % 3))
    huge = binary.assign(y=rng.poisson(1e5 * np.exp(0.4 * binary.x + rng.normal(size=14)[binary.a])))
    assert all(glmm("y" + RIGHT, rows, method=method).converged for rows in (pure, rare))
    assert_allclose(
        glmm("y" + RIGHT, huge, family="poisson", method=method).fixef().estimate["x"], 0.4, atol=1e-3
    )


@pytest.mark.parametrize("method", ["ep", "laplace", "quadrature"])
def test_counts_with_no_overdispersion_are_poisson(binary, method):
    rows = binary.assign(y=np.random.default_rng(0).binomial(12, 0.2 + 0.03 * binary.a))
    negative, poisson = (
        glmm("y" + RIGHT, rows, family=f, method=method) for f in ("negative_binomial", "poisson")
    )
    same(negative, poisson)
    assert 'family="poisson"' in negative.summary()
