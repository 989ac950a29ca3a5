"""The advice in a generalised fit's summary."""

import pytest
from support.glmm_oracle import fit, table

from benchmarks import glmm_reference
from jaxslopes import FitWarning, glmm

RIGHT = " ~ x + (1 | a)"


def test_the_summary_advises():
    assert 'use method="quadrature"' in glmm("resp ~ age + (1 | id)", glmm_reference.table("ohio")).summary()
    right, wrong = (
        fit("(1 + x | a) + (1 | b)", table(f, "log"), "poisson") for f in ("poisson", "negative_binomial")
    )
    assert "Overdispersion" in wrong.summary() and wrong.overdispersion().p_value < 1e-6
    assert "Overdispersion" not in right.summary() and abs(right.overdispersion().ratio - 1) < 0.2


def test_an_unfinished_fit_says_so(binary):
    with pytest.warns(FitWarning, match="after 2 sweeps, not converged"):
        assert "NOT CONVERGED" in glmm("y" + RIGHT, binary, max_sweeps=2).summary()
