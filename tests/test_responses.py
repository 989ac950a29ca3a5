"""What `glmm` makes of each kind of response, and what it says when there is no good answer."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from glmm_oracle import fit, table
from numpy.testing import assert_allclose

from benchmarks import glmm_reference
from jaxslopes import FitWarning, InputError, anova, glmm

RIGHT = " ~ x + (1 | a)"


@pytest.fixture(scope="module")
def binary():
    return table("binomial", "logit").assign(y=lambda d: d.y.round(), w=1)


def same(a, b):
    assert a.converged and b.converged
    assert_allclose(a.fixef()[["estimate", "std_error"]], b.fixef()[["estimate", "std_error"]], rtol=2e-3)
    assert_allclose(a.varcorr().estimate, b.varcorr().estimate, rtol=2e-3)


def test_spellings_of_a_binary_response(binary):
    rows = binary.assign(flag=binary.y > 0, word=np.where(binary.y, "yes", "no"))
    first = glmm("y" + RIGHT, rows)
    for left in ("flag", "word", "cbind(y, 1 - y)", 'word == "yes"'):
        same(first, glmm(left + RIGHT, rows))
    assert "a success is yes" in glmm("word" + RIGHT, rows).summary()


def test_trials_as_pairs_or_weights_and_rows_with_none():
    rows = table("binomial", "logit").assign(s=lambda d: (d.y * d.w).round())
    weighted = glmm("y" + RIGHT, rows, weights="w")
    paired = glmm("cbind(s, w - s)" + RIGHT, pd.concat([rows, rows[:5].assign(s=0, w=0)], ignore_index=True))
    same(weighted, paired)
    assert paired.n_obs == len(rows) and paired.log_likelihood == pytest.approx(weighted.log_likelihood)


@pytest.mark.parametrize("method", ["ep", "laplace", "quadrature"])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "ordinal"])
def test_a_weight_of_two_is_the_row_twice(family, method):
    rows = table(family, "logit").assign(w=lambda d: 1 + d.index % 2)
    twice = rows.loc[rows.index.repeat(rows.w)].assign(w=1).reset_index()
    fits = [fit("(1 | a)", each, family, method=method) for each in (rows, twice)]
    same(*fits)
    assert_allclose(*(each.log_likelihood for each in fits), atol=1e-4)


def test_spellings_of_an_ordinal_response():
    rows, words = table("ordinal", "logit"), ["poor", "fair", "good", "best"]
    rows["word"] = np.array(words)[rows.y]
    first = glmm("I(10 * y)" + RIGHT, rows, family="ordinal")
    ordered = rows.assign(word=pd.Categorical(rows.word, [*words[:2], "unused", *words[2:]], ordered=True))
    with pytest.warns(FitWarning, match="no row has word = unused"):
        same(first, second := glmm("word" + RIGHT, ordered, family="ordinal"))
    assert list(second.thresholds().index) == ["poor|fair", "fair|good", "good|best"]
    same(first, glmm("word" + RIGHT, pl.from_pandas(rows).cast({"word": pl.Enum(words)}), family="ordinal"))
    with pytest.raises(InputError, match="labels with no order"):
        glmm("word" + RIGHT, rows, family="ordinal")


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("binomial", 2, "y is 2 in row 8: it must be from 0 to 1"),
        ("binomial", 0.5, "row 8: that is not a whole number of successes"),
        ("poisson", -1, "y is -1 in row 8"),
        ("negative_binomial", 1.5, "y is 1.5 in row 8"),
    ],
)
def test_a_value_out_of_range_is_shown(binary, family, value, message):
    with pytest.raises(InputError, match=message):
        glmm("y" + RIGHT, binary.assign(y=binary.y.where(binary.index != 7, value)), family=family)


def test_bad_options(binary):
    for options, message in [
        ({"family": "gaussian"}, "call lmm"),
        ({"family": "gamma"}, "family must be one of"),
        ({"family": "poisson", "link": "logit"}, "link for the poisson family"),
        ({"method": "reml"}, "method must be one of 'ep'"),
        ({"method": "quadrature"}, "needs one grouping factor"),
    ]:
        with pytest.raises(InputError, match=message):
            glmm("y ~ x + (1 | a) + (1 | b)", binary, **options)


def test_a_level_for_each_row(binary):
    counts = table("negative_binomial", "log").reset_index()
    assert glmm("y ~ x + (1 | a) + (1 | index)", counts, family="poisson").varcorr().estimate[1] > 0.2
    for family in ("binomial", "ordinal"):
        with pytest.raises(InputError, match="one row"):
            glmm("y ~ x + (1 | index)", binary.reset_index(), family=family)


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


@pytest.mark.parametrize("method", ["ep", "laplace"])
@pytest.mark.parametrize("case", ["complete", "partial", "poisson", "ordinal"])
def test_separation_is_named(binary, case, method):
    family = case if case in ("poisson", "ordinal") else "binomial"
    rows = binary if family == "binomial" else table(family, "logit")
    rows = rows.assign(cause=1.0 * (rows.y == 0) * (case == "complete" or rows.index % 3 == 0))
    with pytest.warns(FitWarning, match="separated by cause"):
        model = glmm("y ~ x + cause + (1 | a)", rows, family=family, method=method)
    assert not model.converged and "separated by cause" in model.summary()


@pytest.mark.parametrize("method", ["ep", "laplace", "quadrature"])
def test_counts_with_no_overdispersion_are_poisson(binary, method):
    rows = binary.assign(y=np.random.default_rng(0).binomial(12, 0.2 + 0.03 * binary.a))
    negative, poisson = (
        glmm("y" + RIGHT, rows, family=f, method=method) for f in ("negative_binomial", "poisson")
    )
    same(negative, poisson)
    assert 'family="poisson"' in negative.summary()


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


def test_likelihood_ratio_tests(binary):
    small, large = (glmm(f"y ~ {x} + (1 | a)", binary) for x in "1x")
    statistic = anova(small, large).statistic.iloc[1]
    assert_allclose(statistic, 2 * (large.log_likelihood - small.log_likelihood))
    assert_allclose(large.wald("x").statistic, statistic, rtol=0.1)
    for other, message in [({"link": "probit"}, "neither is nested"), ({"method": "laplace"}, "one method")]:
        with pytest.raises(InputError, match=message):
            anova(small, glmm("y" + RIGHT, binary, **other))
