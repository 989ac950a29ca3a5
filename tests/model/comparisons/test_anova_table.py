"""The hypotheses of an ANOVA table."""

from support.lmertest import R, agree

from benchmarks.follow_up.cases import table
from jaxslopes import lmm


def test_a_term_with_others_nested_in_it_is_averaged_over_them():
    model = lmm("Y ~ V / N + (1 | B / V)", table("oats"))
    for kind in (2, 3):
        agree(model.anova(type=kind).iloc[0], R["balanced"][f"type {kind} satterthwaite"][0])
